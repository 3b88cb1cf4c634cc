// Connected components: unions from known labels and from FAISS's distance tables, and turning the
// union-find into labels.

// Joins the `slots` that have the same number. `members` has an entry for each number, set to NONE.
extern "C" __global__ void join_by_number(const int* slots, const long long* numbers, long long n,
                                          int* members, int* parents) {
    const long long item = thread_number();
    if (item >= n) return;
    int* place = members + numbers[item];
    int member = load_volatile(place);
    if (member == NONE) member = atomicCAS(place, NONE, slots[item]);
    if (member != NONE) unite(parents, member, slots[item]);
}

// The root of each of `slots`.
extern "C" __global__ void find_roots(const int* slots, long long n, int* parents, int* roots) {
    const long long item = thread_number();
    if (item < n) roots[item] = find(parents, slots[item]);
}

// Sets `labels` to each member's root, and to NONE for other slots. Lists the `roots`, and lowers
// each one's entry of `firsts` to the lowest row under it.
extern "C" __global__ void collect_roots(const unsigned* members, long long n, const int* rows,
                                         int* parents, int* labels, int* lowest_rows, int* roots,
                                         int* n_roots) {
    const long long slot = thread_number();
    const int root =
        slot < n && has(members[slot / LEAF], lane()) ? find(parents, (int)slot) : NONE;
    if (slot < n) labels[slot] = root;
    const bool first = root != NONE && rows[slot] < load_volatile(lowest_rows + root) &&
                       atomicMin(lowest_rows + root, rows[slot]) == NONE;
    const int place = append(n_roots, first);
    if (first) roots[place] = root;
}

extern "C" __global__ void renumber(const int* numbers, long long n, int* labels) {
    const long long slot = thread_number();
    if (slot < n && labels[slot] != NONE) labels[slot] = numbers[labels[slot]];
}

// The label of each of `rows` (null: all), or else that of its `nearest` core (if given), or else
// -1.
extern "C" __global__ void read_labels(const long long* rows, long long n, const int* slots,
                                       const int* labels, const int* nearest, long long* out) {
    const long long item = thread_number();
    if (item >= n) return;
    const int slot = slots[rows ? rows[item] : item];
    int label = labels[slot];
    if (label == NONE && nearest && nearest[slot] != NONE) label = labels[nearest[slot]];
    out[item] = label == NONE ? -1 : label;
}

// For each of `n` queries, in the order of their `slots`: the row of its `nearest` target and their
// d^2, or -1 and `far`.
extern "C" __global__ void read_nearest(const int* slots, long long n, const int* nearest,
                                        const double* dist_sq, const int* rows, double far,
                                        long long* out_rows, double* out_dist_sq) {
    const long long item = thread_number();
    if (item >= n) return;
    const int target = nearest[slots[item]];
    out_rows[item] = target == NONE ? -1 : rows[target];
    out_dist_sq[item] = target == NONE ? far : dist_sq[slots[item]];
}

// FAISS's estimates of d^2, from each of the slots `queries` to each of `targets`.
struct Estimates {
    const float* estimates;
    const float* abs_error;  // of each query: see `faiss_filter.Filter`
    const int* queries;
    long long n_queries;
    const int* targets;
    long long n_targets;
};

// The range search that FAISS lacks on a GPU: joins the pairs of a table that are within the
// radius.
extern "C" __global__ void join_table(Points points, const int* rows, Estimates table, double radius_sq,
                                      float inner, float outer, int* parents) {
    const long long at = thread_number(), query = at / table.n_targets;
    if (query >= table.n_queries) return;
    const float estimate = table.estimates[at], abs_error = table.abs_error[query];
    if (estimate > outer + abs_error) return;
    const int a = table.queries[query], b = table.targets[at % table.n_targets];
    if (find(parents, a) == find(parents, b)) return;
    if (estimate <= inner - abs_error ||
        squared_distance(points, rows[a], points, rows[b]) <= radius_sq)
        unite(parents, a, b);
}

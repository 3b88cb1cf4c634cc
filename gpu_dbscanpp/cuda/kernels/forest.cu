// Components: joining by numbers and by FAISS's tables, and turning sets into labels.

// Joins the `slots` that share a number. `members` has a place for each number, set to NONE.
extern "C" __global__ void join_alike(const int* slots, const long long* numbers, long long n,
                                      int* members, int* parents) {
    const long long item = thread_number();
    if (item >= n) return;
    int* place = members + numbers[item];
    int member = peek(place);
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
extern "C" __global__ void survey_sets(const unsigned* members, long long n, const int* rows,
                                       int* parents, int* labels, int* firsts, int* roots,
                                       int* n_roots) {
    const long long slot = thread_number();
    const int root =
        slot < n && has(members[slot / LEAF], lane()) ? find(parents, (int)slot) : NONE;
    if (slot < n) labels[slot] = root;
    const bool first = root != NONE && rows[slot] < peek(firsts + root) &&
                       atomicMin(firsts + root, rows[slot]) == NONE;
    const int place = append(n_roots, first);
    if (first) roots[place] = root;
}

extern "C" __global__ void renumber(const int* numbers, long long n, int* labels) {
    const long long slot = thread_number();
    if (slot < n && labels[slot] != NONE) labels[slot] = numbers[labels[slot]];
}

// The label of each of `rows` (null: all), or that of its entry in `winners` (if any); else -1.
extern "C" __global__ void read_labels(const long long* rows, long long n, const int* slots,
                                       const int* labels, const int* winners, long long* out) {
    const long long item = thread_number();
    if (item >= n) return;
    const int slot = slots[rows ? rows[item] : item];
    int label = labels[slot];
    if (label == NONE && winners && winners[slot] != NONE) label = labels[winners[slot]];
    out[item] = label == NONE ? -1 : label;
}

// The error of FAISS's estimate for each query: see `faiss_filter.Filter`.
extern "C" __global__ void measure_slack(const float* shadows, long long n, long long width,
                                         float per_norm, float* slack) {
    const long long item = thread_number();
    if (item >= n) return;
    float norm = 0;
    for (long long at = item * width; at < (item + 1) * width; ++at)
        norm += shadows[at] * shadows[at];
    slack[item] = per_norm * norm;
}

// A table of estimates of d^2, from each of `ours` to each of `theirs`.
struct Table {
    const float* estimates;
    const float* slack;  // of each of ours
    const int* ours;
    long long height;
    const int* theirs;
    long long length;
};

// The range search that FAISS lacks on a GPU: joins each pair of the table that is within `radius_sq`.
extern "C" __global__ void join_table(Points points, const int* rows, Table table, double radius_sq,
                                      float inner, float outer, int* parents) {
    const long long at = thread_number(), down = at / table.length;
    if (down >= table.height) return;
    const float estimate = table.estimates[at], slack = table.slack[down];
    if (estimate > outer + slack) return;
    const int a = table.ours[down], b = table.theirs[at % table.length];
    if (find(parents, a) == find(parents, b)) return;
    if (estimate <= inner - slack || squared_distance(points, rows[a], points, rows[b]) <= radius_sq)
        unite(parents, a, b);
}

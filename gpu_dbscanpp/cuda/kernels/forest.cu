// Bookkeeping between searches: components, FAISS's proposals, K-center's picks.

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

// The root of each of `slots`, and for each root (if `firsts` is not null) the first item under it.
extern "C" __global__ void find_roots(const int* slots, long long n, int* parents, int* roots,
                                      int* firsts) {
    const long long item = thread_number();
    if (item >= n) return;
    const int root = roots[item] = find(parents, slots[item]);
    if (firsts && item < peek(firsts + root)) atomicMin(firsts + root, (int)item);
}

// The error of FAISS's estimate for each query: see `faiss_filter.Filter`.
extern "C" __global__ void measure_slack(const float* shadows, long long n, long long width,
                                         float per_norm, float* slack) {
    const long long item = thread_number();
    if (item >= n) return;
    float norm = 0;
    for (long long at = item * width; at < (item + 1) * width; ++at) norm += shadows[at] * shadows[at];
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

// The range search that FAISS lacks on a GPU: joins each pair of the table that is within `bound`.
extern "C" __global__ void join_table(Cloud cloud, Table table, double bound, float inner,
                                      float outer, int* parents) {
    const long long at = thread_number(), down = at / table.length;
    if (down >= table.height) return;
    const float estimate = table.estimates[at], slack = table.slack[down];
    if (estimate > outer + slack) return;
    const int a = table.ours[down], b = table.theirs[at % table.length];
    if (find(parents, a) == find(parents, b)) return;
    if (estimate <= inner - slack ||
        squared_distance(cloud.points, cloud.rows[a], cloud.points, cloud.rows[b]) <= bound)
        unite(parents, a, b);
}

// Appends to `picks` the candidates beyond `floor` that nothing blocks, and negates their reach.
extern "C" __global__ void accept_picks(const int* candidates, const bool* blocked, long long n,
                                        double floor, double* reach, int* picks, int* n_picks) {
    const long long item = thread_number();
    if (item >= n || candidates[item] == NONE || blocked[item]) return;
    const int slot = candidates[item];
    if (reach[slot] <= floor) return;
    reach[slot] = -reach[slot];
    picks[atomicAdd(n_picks, 1)] = slot;
}

// Counts the picks that no row can get ahead of any more: `best` and those that outrank it.
extern "C" __global__ void count_settled(const int* picks, const int* n_picks, const int* best,
                                         const double* reach, const int* rows, int* n_settled) {
    const long long item = thread_number();
    if (item >= *n_picks || *best == NONE) return;
    const int slot = picks[item];
    if (!outranks(fabs(reach[*best]), rows[*best], -reach[slot], rows[slot])) atomicAdd(n_settled, 1);
}

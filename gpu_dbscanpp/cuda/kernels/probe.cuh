// One query, as both searches hand it to a stage.

struct Probe {
    Points ours;
    Cloud theirs;
    long long item;  // its place in the list of queries
    int slot, row;
    float slack;

    // `norm` is the squared length of the query's shadow; it matters only if shadows are rounded.
    //
    // Rounding moves a shadow by at most 2^-24 of its length, and a target at distance d is at most
    // d longer than the query. So the slack needs only the query, and an outlier blunts no filter
    // but its own. A shadow that was clipped has an infinite norm, or is infinitely far from one
    // that has not.
    __device__ Probe(const Queries& queries, const Cloud& targets, long long item, int slot,
                     float norm)
        : ours(queries.cloud.points), theirs(targets), item(item), slot(slot),
          row(queries.cloud.rows[slot]),
          slack(ours.width * 0x1p-60f + (queries.cloud.rounded ? 0x1p-22f * sqrtf(norm) : 0)) {}

    // A float32 sum of squares is off by at most (width + 2) * 2^-24 of itself and its root by half
    // of that, which leaves the other half for the shadows, the rule and the band's own rounding.
    __device__ Band band(double bound) const {
        return make_band(bound, theirs.scale, ours.width, (ours.width + 16) * 0x1p-24f, slack);
    }

    __device__ double exact(int target) const {
        return squared_distance(ours, row, theirs.points, theirs.rows[target]);
    }

    __device__ bool near(const Band& band, int target, float estimate) const {
        return band.holds(estimate, [&] { return exact(target); });
    }
};

__device__ inline int query_slot(const Queries& queries, long long item) {
    return queries.slots ? queries.slots[item] : (int)item;
}

// What a search asks of a stage, besides:
//   band               estimates above band.outer are not offered
//   enters(node)       whether to open a node of the tree
//   meet(slot, float)  a target and the estimate of its d^2
//   finish()           stores the result; several threads may share a query, so it merges
struct Stage {
    static constexpr bool JOINS = false;      // has joined(a, b), by which whole tiles are skipped
    static constexpr bool BEST_FIRST = false;  // gains from meeting the closest target first
    __device__ bool live() const { return true; }
};

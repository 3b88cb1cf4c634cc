// One round of K-center (farthest-point sampling). _kcenter.py describes the method.

struct SamplingState {
    double* min_dist_sq;  // by slot: d^2 to the nearest pick; negated once picked
    const int* rows;
    int* farthest;  // by node of the tree: its best-ranked active slot, or NONE
};

// K-center's order: farthest first, then lowest row.
struct Rank {
    double min_dist_sq;
    int row;

    __device__ bool outranks(const Rank& other) const {
        return min_dist_sq > other.min_dist_sq ||
               (min_dist_sq == other.min_dist_sq && row < other.row);
    }
};

__device__ inline Rank rank_of(const SamplingState& state, int slot) {
    return {state.min_dist_sq[slot], state.rows[slot]};
}

// The best-ranked of the lanes' slots, any of which may be NONE. A distance's sign is ignored.
__device__ inline int best_slot(const SamplingState& state, int slot) {
    // Doubles that are not negative are in the order of their bits.
    const long long bits =
        slot == NONE ? -1 : __double_as_longlong(state.min_dist_sq[slot]) & 0x7fffffffffffffff;
    const int high = (int)(bits >> 32), low = (int)(bits ^ 0x80000000);
    bool ahead = high == warp_max(high);
    ahead &= low == warp_max(ahead ? low : -NONE - 1);
    const int row = ahead && slot != NONE ? state.rows[slot] : NONE;
    return warp_min(row == warp_min(row) && ahead ? slot : NONE);
}

__device__ inline int best_candidate(const Tree& tree, const SamplingState& state) {
    return best_slot(state, state.farthest[level_start(tree, (int)tree.top_level) + lane()]);
}

// Drops the slots that rank below (cutoff, cutoff_row) from `active`, which are the tree's members,
// and finds the best-ranked of the rest in each node.
extern "C" __global__ void find_farthest(Tree tree, long long level, SamplingState state,
                                         double cutoff, long long cutoff_row, unsigned* active) {
    const NodeInput input(tree, (int)level);
    if (input.node < 0) return;
    int slot = input.child != NONE ? state.farthest[input.child] : input.slot;
    if (ballot(input.slot != NONE)) {
        if (slot != NONE && state.min_dist_sq[slot] <= cutoff &&
            Rank{cutoff, (int)cutoff_row}.outranks(rank_of(state, slot)))
            slot = NONE;
        const unsigned mask = ballot(slot != NONE);
        if (lane() == 0) active[input.node] = mask;
    }
    if (ballot(slot != NONE)) slot = best_slot(state, slot);
    if (lane() == 0) state.farthest[input.node] = slot;
}

struct Blockers : Stage {
    const Query& query;
    const SamplingState& state;
    Ball ball;  // of the largest min_dist_sq of all
    Rank own;
    double smallest;  // min_dist_sq among the warp's queries
    int* blocked;
    int round;
    bool unblocked;

    __device__ bool active() const { return unblocked; }

    // The largest double below this one, which is positive: it turns "<=" into "<".
    __device__ static double below(double min_dist_sq) {
        return __longlong_as_double(__double_as_longlong(min_dist_sq) - 1);
    }

    __device__ bool visit_node(const Node& node) const {
        const int slot = state.farthest[node.id];
        if (slot == NONE) return false;
        const Rank rank = rank_of(state, slot);
        return rank.outranks(own) && node.touches(query.ball(below(rank.min_dist_sq)));
    }

    __device__ unsigned select(const LeafHits& hits) const {
        return hits.candidates & ballot(state.min_dist_sq[hits.slot] >= smallest);
    }

    // Each target has its own radius, so here a lane takes a target and loops over the queries.
    __device__ void visit_leaf(const LeafHits& hits) {
        const Rank rank = rank_of(state, hits.slot);
        const double radius_sq = rank.min_dist_sq > 0 ? below(rank.min_dist_sq) : 0;
        const float radius = query.radius(radius_sq);
        for (unsigned lanes = ballot(hits.candidates); lanes; lanes &= lanes - 1) {
            const int query_lane = first_bit(lanes);
            const Rank other{shuffle(own.min_dist_sq, query_lane), shuffle(own.row, query_lane)};
            const Ball target_ball =
                make_ball(radius_sq, radius, query.rel_error, shuffle(query.abs_error, query_lane));
            const bool blocks =
                has(shuffle(hits.candidates, query_lane), lane()) && rank.outranks(other) &&
                target_ball.contains(hits.filter.estimate(hits.leaf, query_lane, lane()), [&] {
                    return squared_distance(query.query_set.points, other.row,
                                            query.target_set.points, rank.row);
                });
            if (ballot(blocks) && query_lane == lane()) unblocked = false;
        }
    }

    __device__ void finish(bool) {
        if (!unblocked) *blocked = round;
    }
};

// Sets `blocked_in` to `round` for each candidate that is blocked: some row that outranks it is
// strictly nearer to it than to any pick.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
find_blocked(PointSet queries, Tree tree, WorkRange range, SamplingState state, long long round,
             int* blocked_in) {
    traverse(queries, tree, range, share_of(queries, tree, range), [&](const Query& query) {
        const Ball ball = query.ball(state.min_dist_sq[best_candidate(tree, state)]);
        const Rank own = rank_of(state, query.slot);
        int* blocked = blocked_in + query.slot;
        const unsigned members = queries.members[query.position / LEAF];
        bool unblocked = load_volatile(blocked) != round;
        // A shortcut: the candidates of one warp are close together, and most block one another.
        const float inner = query.ball(Blockers::below(own.min_dist_sq)).inner;
        for (unsigned lanes = HIGH_DIM ? 0 : members; lanes; lanes &= lanes - 1) {
            const int other = first_bit(lanes);
            float estimate = 0;
#pragma unroll
            for (int column = 0; column < DIMS; ++column) {
                const float step = shuffle(query.coords[column], other) - query.coords[column];
                estimate += step * step;
            }
            unblocked &= !((estimate <= shuffle(inner, other)) &
                           (shuffle(own.min_dist_sq, other) > own.min_dist_sq));
        }
        if (!unblocked && has(members, lane())) *blocked = (int)round;
        return Blockers{{},      query,      state,
                        ball,    own,        warp_min(unblocked ? own.min_dist_sq : DOUBLE_MAX),
                        blocked, (int)round, unblocked};
    });
}

// The picks so far, and the negated d^2 at which they were picked. Each list is in any order.
struct PickList {
    int* slots;
    double* min_dist_sq;
    long long size;
};

// Appends the candidates that are not blocked to `picks`. `counts` start at zero. The first gets
// how many those are, and the second how many earlier picks are final, since no row left outranks
// them.
extern "C" __global__ void accept_picks(PointSet candidates, Tree tree, SamplingState state,
                                        long long round, const int* blocked_in, PickList picks,
                                        int* counts) {
    const long long item = thread_number();
    const bool member = item < candidates.size && has(candidates.members[item / LEAF], lane());
    const int best = best_candidate(tree, state),
              slot = member ? slot_at(candidates, (int)item) : NONE;
    if (best == NONE) return;
    const Rank first{fabs(load_volatile(state.min_dist_sq + best)), state.rows[best]};
    append(counts + 1,
           item < picks.size &&
               Rank{-state.min_dist_sq[picks.slots[item]], state.rows[picks.slots[item]]}.outranks(
                   first));
    const bool picked = slot != NONE && blocked_in[slot] != round;
    const long long place = picks.size + append(counts, picked);
    if (picked)
        picks.slots[place] = slot,
        picks.min_dist_sq[place] = state.min_dist_sq[slot] = -state.min_dist_sq[slot];
}

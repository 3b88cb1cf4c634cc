// One round of K-center: see _kcenter.py.

struct Standings {
    double* reach;  // by slot: d^2 to the nearest pick; negated once picked
    const int* rows;
    int*
        farthest;  // by node of the racers' tree: its best-ranked slot that is in the race, or NONE
};

// K-center's order: farthest first, then lowest row.
struct Rank {
    double reach;
    int row;

    __device__ bool above(const Rank& other) const {
        return reach > other.reach || (reach == other.reach && row < other.row);
    }
};

__device__ inline Rank rank_of(const Standings& standings, int slot) {
    return {standings.reach[slot], standings.rows[slot]};
}

// The best-ranked of the lanes' slots, any of which may be NONE. A reach counts without its sign.
__device__ inline int best_slot(const Standings& standings, int slot) {
    // Doubles that are not negative are in the order of their bits.
    const long long bits =
        slot == NONE ? -1 : __double_as_longlong(standings.reach[slot]) & 0x7fffffffffffffff;
    const int high = (int)(bits >> 32), low = (int)(bits ^ 0x80000000);
    bool ahead = high == warp_max(high);
    ahead &= low == warp_max(ahead ? low : -NONE - 1);
    const int row = ahead && slot != NONE ? standings.rows[slot] : NONE;
    return warp_min(row == warp_min(row) && ahead ? slot : NONE);
}

__device__ inline int leader(const Tree& tree, const Standings& standings) {
    return best_slot(standings, standings.farthest[level_start(tree, (int)tree.top) + lane()]);
}

// Drops from `racing`, which are the tree's members, the slots that rank below (edge, edge_row).
// Finds the farthest of the others.
extern "C" __global__ void find_farthest(Tree tree, long long level, Standings standings,
                                         double edge, long long edge_row, unsigned* racing) {
    const Part part(tree, (int)level);
    if (part.node < 0) return;
    int slot = part.child != NONE ? standings.farthest[part.child] : part.slot;
    if (ballot(part.slot != NONE)) {
        if (slot != NONE && standings.reach[slot] <= edge &&
            Rank{edge, (int)edge_row}.above(rank_of(standings, slot)))
            slot = NONE;
        const unsigned mask = ballot(slot != NONE);
        if (lane() == 0) racing[part.node] = mask;
    }
    if (ballot(slot != NONE)) slot = best_slot(standings, slot);
    if (lane() == 0) standings.farthest[part.node] = slot;
}

struct Blockers : Stage {
    const Probe& probe;
    const Standings& standings;
    Band band;  // of the largest reach of all
    Rank own;
    double least;  // of the reaches of the warp's queries
    int* stamp;
    int round;
    bool open;

    __device__ bool live() const { return open; }

    // The bound of "strictly within this reach", which is above zero.
    __device__ static double below(double reach) {
        return __longlong_as_double(__double_as_longlong(reach) - 1);
    }

    __device__ bool enters(const Node& node) const {
        const int slot = standings.farthest[node.id];
        if (slot == NONE) return false;
        const Rank rank = rank_of(standings, slot);
        return rank.above(own) && node.touches(probe.band(below(rank.reach)));
    }

    __device__ unsigned wanted(const Meeting& meeting) const {
        return meeting.maybe & ballot(standings.reach[meeting.slot] >= least);
    }

    // Each target has a radius of its own, so here a lane takes a target.
    __device__ void meet(const Meeting& meeting) {
        const Rank rank = rank_of(standings, meeting.slot);
        const double radius_sq = rank.reach > 0 ? below(rank.reach) : 0;
        const float radius = probe.radius(radius_sq);
        for (unsigned lanes = ballot(meeting.maybe); lanes; lanes &= lanes - 1) {
            const int query = first_bit(lanes);
            const Rank other{from_lane(own.reach, query), from_lane(own.row, query)};
            const Band ball =
                make_band(radius_sq, radius, probe.relative, from_lane(probe.slack, query));
            const bool blocks =
                has(from_lane(meeting.maybe, query), lane()) && rank.above(other) &&
                ball.holds(meeting.screen.estimate(meeting.leaf, query, lane()), [&] {
                    return squared_distance(probe.ours.points, other.row, probe.theirs.points,
                                            rank.row);
                });
            if (ballot(blocks) && query == lane()) open = false;
        }
    }

    __device__ void finish(bool) {
        if (!open) *stamp = round;
    }
};

// Stamps with `round` each candidate that is strictly within the reach of a row that
// outranks it.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS) find_blocked(
    Cloud queries, Tree tree, Route route, Standings standings, long long round, int* stamps) {
    search(queries, tree, route, [&](const Probe& probe) {
        const Band band = probe.band(standings.reach[leader(tree, standings)]);
        const Rank own = rank_of(standings, probe.slot);
        int* stamp = stamps + probe.slot;
        const unsigned members = queries.members[probe.position / LEAF];
        bool open = peek(stamp) != round;
        // Candidates that share a warp are neighbours, and most are blocked by one another.
        const float inner = probe.band(Blockers::below(own.reach)).inner;
        for (unsigned lanes = WIDE ? 0 : members; lanes; lanes &= lanes - 1) {
            const int other = first_bit(lanes);
            float estimate = 0;
#pragma unroll
            for (int column = 0; column < WIDTH; ++column) {
                const float step = from_lane(probe.spot[column], other) - probe.spot[column];
                estimate += step * step;
            }
            open &= !((estimate <= from_lane(inner, other)) &
                      (from_lane(own.reach, other) > own.reach));
        }
        if (!open && has(members, lane())) *stamp = (int)round;
        return Blockers{{},    probe,      standings,
                        band,  own,        warp_min(open ? own.reach : DOUBLE_MAX),
                        stamp, (int)round, open};
    });
}

// The picks so far and their negated reaches, each list in any order.
struct Taken {
    int* slots;
    double* reach;
    long long size;
};

// Adds to `taken` the candidates that are not stamped. Of `counts`, which start at zero, the first
// gets how many, and the second how many of the earlier picks no row can get ahead of any more.
extern "C" __global__ void accept_picks(Cloud candidates, Tree tree, Standings standings,
                                        long long round, const int* stamps, Taken taken,
                                        int* counts) {
    const long long item = thread_number();
    const bool member = item < candidates.size && has(candidates.members[item / LEAF], lane());
    const int best = leader(tree, standings), slot = member ? slot_at(candidates, (int)item) : NONE;
    if (best == NONE) return;
    const Rank first{fabs(peek(standings.reach + best)), standings.rows[best]};
    append(counts + 1,
           item < taken.size &&
               Rank{-standings.reach[taken.slots[item]], standings.rows[taken.slots[item]]}.above(
                   first));
    const bool picked = slot != NONE && stamps[slot] != round;
    const long long place = taken.size + append(counts, picked);
    if (picked)
        taken.slots[place] = slot,
        taken.reach[place] = standings.reach[slot] = -standings.reach[slot];
}

// The stages, each written once over the `search` of walk.cuh.

struct Count : Stage {
    Band band;
    const long long* sums;
    long long* total;
    long long missing, found;

    __device__ bool live() const { return found < missing; }

    __device__ long long weight(long long first, long long last) const {
        return sums ? sums[last - 1] - (first ? sums[first - 1] : 0) : last - first;
    }

    __device__ bool enters(const Node& node) {
        if (!node.touches(band)) return false;
        if (!node.inside(band)) return true;
        found += weight((long long)node.first * LEAF,
                        lesser((long long)node.last * LEAF, node.tree.cloud.size));
        return false;
    }

    __device__ void meet(const Meeting& meeting) {
        unsigned each = sums ? meeting.maybe : meeting.maybe & ~meeting.sure;
        found += __popc(meeting.maybe ^ each);
        for (; each && live(); each &= each - 1) {
            const int slot = meeting.leaf * LEAF + first_bit(each);
            if (meeting.near(first_bit(each), band)) found += weight(slot, slot + 1);
        }
    }

    __device__ void finish(bool whole) {
        if (whole && found) atomicAdd((unsigned long long*)total, (unsigned long long)found);
    }
};

// Adds the weight of each query's neighbours to its total. With `stops`, only until that is `min_weight`.
// The tree is over every slot, and `sums` are their running weights (null: 1 each).
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS) count_near(Cloud queries, Tree tree,
                                                                         Route route, double radius_sq,
                                                                         long long min_weight, bool stops,
                                                                         const long long* sums,
                                                                         long long* totals) {
    search(queries, tree, route, [&](const Probe& probe) {
        long long* total = totals + probe.slot;
        const long long missing = stops ? min_weight - peek(total) : 0x7fffffffffffffff;
        return Count{{}, probe.band(radius_sq), sums, total, missing, 0};
    });
}

struct Join : Stage {
    Band band;
    const int* sole_sets;
    int* parents;
    int first, last;
    int root;    // a slot in the query's set that was its root lately
    int theirs;  // the same for this lane's target

    __device__ bool live() const { return first <= last; }
    __device__ int lowest_slot() const { return first; }
    __device__ int highest_slot() const { return last; }

    __device__ bool spares(int node, bool live) {
        const int sole = sole_sets && node != NONE ? sole_sets[node] : -1;
        if (!ballot(sole >= 0)) return false;
        root = find(parents, root);
        const int set = warp_min(live ? root : NONE);
        return !ballot(live && root != set) && sole >= 0 && find(parents, sole) == set;
    }

    __device__ bool enters(const Node& node) {
        const int sole = sole_sets ? sole_sets[node.id] : -1;
        if (sole == root) return false;
        if (sole >= 0 && find(parents, sole) == (root = find(parents, root))) return false;
        return node.touches(band);
    }

    // Those of `targets` that are not known to be in the query's set.
    __device__ unsigned strangers(unsigned targets) {
        theirs = find(parents, theirs);
        if (targets) root = find(parents, root);
        for (unsigned lanes = ballot(targets); lanes;) {
            const int set = from_lane(root, first_bit(lanes));
            const unsigned kin = ballot(theirs == set);
            if (root == set) targets &= ~kin;
            lanes &= ~ballot(root == set);
        }
        return targets;
    }

    __device__ unsigned wanted(const Meeting& meeting) {
        theirs = meeting.slot;
        if (sole_sets) return strangers(meeting.maybe);
        // Hardly anything is joined yet. In its own leaf, a query leaves the higher slots to them.
        const bool own = theirs == meeting.probe.slot && has(meeting.maybe, lane());
        return meeting.maybe & (own ? (1u << lane()) - 1 : ALL);
    }

    // Each query joins one target at a time, which usually makes kin of the others.
    __device__ void meet(const Meeting& meeting) {
        for (unsigned left = meeting.maybe;;) {
            const unsigned next = left & meeting.sure ? left & meeting.sure : left;
            const int target = next ? first_bit(next) : 0, set = from_lane(theirs, target);
            if (next && meeting.near(target, band)) root = unite(parents, root, set);
            left &= ~(1u << target);
            if (!ballot(left)) return;
            left = strangers(left);
            if (!ballot(left)) return;
        }
    }

    __device__ void finish(bool) {}
};

// Joins each query to the targets near it. If the queries are the targets, a pair needs to be seen
// from one side only, and `shift` > 0: a query then meets the lower slots in its run of 2^shift,
// less those in its run of 2^seen.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS) join_near(
    Cloud queries, Tree tree, Route route, double radius_sq, long long shift, long long seen,
    const int* sole_sets, int* parents) {
    search(queries, tree, route, [&](const Probe& probe) {
        const int first = shift ? probe.slot >> shift << shift : 0;
        const int last = shift ? (probe.slot >> seen << seen) - 1 : NONE;
        return Join{{}, probe.band(radius_sq), sole_sets, parents, first, last, probe.slot, 0};
    });
}

// For each node, the root of the one set that holds all its members; -1 if there are several.
extern "C" __global__ void find_sole_sets(Tree tree, long long level, int* parents,
                                          int* sole_sets) {
    const Part part(tree, (int)level);
    if (part.node < 0) return;
    const int root = part.slot != NONE    ? find(parents, part.slot)
                     : part.child != NONE ? sole_sets[part.child]
                                          : NONE;
    const int least = warp_min(root);
    const bool several = ballot(root != least && root != NONE);
    if (lane() == 0) sole_sets[part.node] = several ? -1 : least;
}

// The rule is applied to the best target only when another comes close to it, and at the end.
struct Nearest : Stage {
    const Probe& probe;
    Band band;  // around the best d^2 so far, which is its bound once `settled`
    double* reach;
    int* winner;
    int slot;
    bool settled;

    __device__ bool live() const { return band.radius_sq >= 0; }

    __device__ void settle() {
        if (!settled) band = probe.band(probe.exact(slot)), settled = true;
    }

    __device__ bool beats(double squared, int row) const {
        return squared < band.radius_sq ||
               (squared == band.radius_sq && (slot == NONE || row < probe.theirs.rows[slot]));
    }

    // The test on rows keeps a million copies of one point from being a million ties.
    __device__ bool enters(const Node& node) {
        if (WIDE) return band.inner >= 0 || !settled || beats(0, node.least());
        if (node.gap <= band.inner) return true;
        settle();
        return beats(node.exact(false), node.least());
    }

    __device__ void meet(const Meeting& meeting) {
        for (unsigned left = meeting.maybe; left; left &= left - 1) {
            const float estimate = meeting.estimate(first_bit(left));
            if (estimate > band.outer) continue;
            const int target = meeting.slot_of(first_bit(left));
            if (estimate < band.inner) {
                band = probe.around(estimate), slot = target, settled = false;
                continue;
            }
            settle();
            const int row = probe.theirs.rows[target];
            if (!beats(0, row)) continue;
            const double squared = probe.exact(target);
            if (beats(squared, row)) band = probe.band(squared), slot = target;
        }
    }

    // (d^2, row) is too wide for one atomic, so a rival's d^2 is measured again.
    __device__ void finish(bool) {
        if (slot == NONE) return;
        settle();
        // Doubles that are not negative are in the order of their bits.
        const unsigned long long bits = __double_as_longlong(band.radius_sq);
        if (atomicMin((unsigned long long*)reach, bits) < bits || !winner) return;
        for (int rival = NONE, seen; (seen = atomicCAS(winner, rival, slot)) != rival; rival = seen)
            if (seen == slot || beats(probe.exact(seen), probe.theirs.rows[seen])) return;
    }
};

// Lowers each query's `reach` to the d^2 of its nearest target within that reach, and stores the
// target's slot in `winners` (which start as NONE, or are null). A negative reach is left alone.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS) find_nearest(Cloud queries, Tree tree,
                                                                           Route route,
                                                                           double* reach,
                                                                           int* winners) {
    search(queries, tree, route, [&](const Probe& probe) {
        double* ours = reach + probe.slot;
        int* winner = winners ? winners + probe.slot : nullptr;
        return Nearest{{}, probe, probe.band(peek(ours)), ours, winner, NONE, true};
    });
}

struct Lowest : Stage {
    Band band;
    const int* clusters;
    int* result;
    int lowest;

    __device__ bool live() const { return lowest > 0; }

    __device__ bool enters(const Node& node) const {
        return node.least() < lowest && node.touches(band);
    }

    __device__ void meet(const Meeting& meeting) {
        for (unsigned left = meeting.maybe; left; left &= left - 1) {
            const int cluster = clusters[meeting.slot_of(first_bit(left))];
            if (cluster < lowest && meeting.near(first_bit(left), band)) lowest = cluster;
        }
    }

    __device__ void finish(bool) { atomicMin(result, lowest); }
};

// Lowers each query's entry of `clusters`, which are the tree's keys, to the least of the targets
// near it. No query is a target.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS) find_lowest(Cloud queries, Tree tree,
                                                                          Route route, double radius_sq,
                                                                          int* clusters) {
    search(queries, tree, route, [&](const Probe& probe) {
        int* result = clusters + probe.slot;
        return Lowest{{}, probe.band(radius_sq), clusters, result, peek(result)};
    });
}

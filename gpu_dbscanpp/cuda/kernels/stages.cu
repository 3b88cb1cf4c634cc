// The stages, written once over the `search` of tree.cu or of tiles.cu.
// Results are stored by the query's slot. Arrays over nodes are null for tiles, which have none.

struct AnySlot {
    __device__ int operator()(int) const { return NONE; }
};

struct Count : Stage {
    const Probe& probe;
    Band band;
    const long long *weights, *node_weights;
    long long* total;
    long long missing, found;

    __device__ bool live() const { return found < missing; }

    template <class Node>
    __device__ bool enters(const Node& node) {
        if (!node.touches(band)) return false;
        if (!node.inside(band)) return true;
        found += node_weights[node.index];
        return false;
    }

    __device__ void meet(int target, float estimate) {
        if (probe.near(band, target, estimate)) found += weights ? weights[target] : 1;
    }

    __device__ void finish() {
        if (found) atomicAdd((unsigned long long*)total, (unsigned long long)found);
    }
};

// Adds the weight of each query's neighbours to its total. With `stops`, only until that is `need`.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
count_near(Queries queries, Targets targets, double bound, long long need, bool stops,
           const long long* weights, const long long* node_weights, long long* totals) {
    const auto start = [&](const Probe& probe) {
        long long* total = totals + probe.slot;
        const long long missing = stops ? need - peek(total) : 0x7fffffffffffffff;
        return Count{{}, probe, probe.band(bound), weights, node_weights, total, missing, 0};
    };
    search(queries, targets, start, AnySlot{});
}

struct Join : Stage {
    static constexpr bool JOINS = true;
    const Probe& probe;
    Band band;
    const int* sole_sets;
    int* parents;
    int root;  // a slot in the query's set that was its root lately

    __device__ bool joined(int a, int b) const { return find(parents, a) == find(parents, b); }

    template <class Node>
    __device__ bool enters(const Node& node) {
        const int sole = sole_sets[node.index];
        if (sole == root) return false;
        if (sole >= 0 && find(parents, sole) == (root = find(parents, root))) return false;
        return node.touches(band);
    }

    __device__ void meet(int target, float estimate) {
        if (peek(parents + target) == root) return;
        if (estimate <= band.inner || (!joined(root, target) && probe.exact(target) <= band.bound))
            root = unite(parents, root, target);
    }

    __device__ void finish() {}
};

// Joins each query to the targets near it. If the queries are the targets, a pair needs to be seen
// from one side only: `seen` >= 0 leaves out the query's own run of 2^seen slots and all above.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
join_near(Queries queries, Targets targets, double bound, long long seen, const int* sole_sets,
          int* parents) {
    const auto start = [&](const Probe& probe) {
        return Join{{}, probe, probe.band(bound), sole_sets, parents, probe.slot};
    };
    search(queries, targets, start, [&](int slot) { return seen < 0 ? NONE : slot >> seen << seen; });
}

struct Nearest : Stage {
    static constexpr bool BEST_FIRST = true;
    const Probe& probe;
    Band band;  // its bound is the best d^2 so far
    double* reach;
    int* winner;
    int slot, row;

    __device__ bool live() const { return band.bound >= 0; }

    __device__ bool beats(double squared, int other_row) const {
        return squared < band.bound || (squared == band.bound && other_row < row);
    }

    // The test on rows keeps a million copies of one point from being a million ties.
    template <class Node>
    __device__ bool enters(const Node& node) const {
        return node.gap <= band.inner || beats(node.exact(false), node.least());
    }

    __device__ void meet(int target, float) {
        const int target_row = probe.theirs.rows[target];
        if (!beats(0, target_row)) return;
        const double squared = probe.exact(target);
        if (!beats(squared, target_row)) return;
        band = probe.band(squared);
        slot = target;
        row = target_row;
    }

    // (d^2, row) is too wide for one atomic, so a rival's d^2 is measured again.
    __device__ void finish() {
        if (slot == NONE) return;
        // Doubles that are not negative are in the order of their bits.
        const unsigned long long bits = __double_as_longlong(band.bound);
        if (atomicMin((unsigned long long*)reach, bits) < bits || !winner) return;
        for (int rival = NONE, seen; (seen = atomicCAS(winner, rival, slot)) != rival; rival = seen)
            if (seen == slot || beats(probe.exact(seen), probe.theirs.rows[seen])) return;
    }
};

// Lowers each query's `reach` to the d^2 of its nearest target within that reach, and stores the
// target's slot in `winners` (which start as NONE, or are null). A negative reach is left alone.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
find_nearest(Queries queries, Targets targets, double* reach, int* winners) {
    const auto start = [&](const Probe& probe) {
        double* ours = reach + probe.slot;
        int* winner = winners ? winners + probe.slot : nullptr;
        return Nearest{{}, probe, probe.band(peek(ours)), ours, winner, NONE, NONE};
    };
    search(queries, targets, start, AnySlot{});
}

struct Lowest : Stage {
    const Probe& probe;
    Band band;
    const int* clusters;
    int* result;
    int lowest;

    __device__ bool live() const { return lowest > 0; }

    template <class Node>
    __device__ bool enters(const Node& node) const {
        return node.least() < lowest && node.touches(band);
    }

    __device__ void meet(int target, float estimate) {
        if (clusters[target] < lowest && probe.near(band, target, estimate)) lowest = clusters[target];
    }

    __device__ void finish() { atomicMin(result, lowest); }
};

// Lowers each query's entry of `clusters` to the least of the targets near it. No query is a target.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
find_lowest(Queries queries, Targets targets, double bound, int* clusters) {
    const auto start = [&](const Probe& probe) {
        int* result = clusters + probe.slot;
        return Lowest{{}, probe, probe.band(bound), clusters, result, peek(result)};
    };
    search(queries, targets, start, AnySlot{});
}

struct Blockers : Stage {
    const Probe& probe;
    Band band;  // of the largest reach of all
    const double* reach;
    const int* farthest;
    bool* result;
    bool open;

    __device__ bool live() const { return open; }

    __device__ bool ahead(int slot) const {
        return outranks(reach[slot], probe.theirs.rows[slot], reach[probe.slot], probe.row);
    }

    // The band of "strictly within the reach of `slot`", which is above zero.
    __device__ Band ball(int slot) const {
        return probe.band(__longlong_as_double(__double_as_longlong(reach[slot]) - 1));
    }

    template <class Node>
    __device__ bool enters(const Node& node) const {
        const int slot = farthest[node.index];
        return slot != NONE && ahead(slot) && node.touches(ball(slot));
    }

    __device__ void meet(int target, float estimate) {
        if (ahead(target) && probe.near(ball(target), target, estimate)) {
            open = false;
            *result = true;
        }
    }

    __device__ void finish() {}
};

// Marks, by place in the list, each K-center candidate that is strictly within the reach of a row
// that outranks it. `best` points to the slot that outranks all.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
find_blocked(Queries queries, Targets targets, const double* reach, const int* best,
             const int* farthest, bool* blocked) {
    const auto start = [&](const Probe& probe) {
        bool* result = blocked + probe.item;
        const bool open = reach[probe.slot] > 0 && !peek(result);
        return Blockers{{}, probe, probe.band(reach[*best]), reach, farthest, result, open};
    };
    search(queries, targets, start, AnySlot{});
}

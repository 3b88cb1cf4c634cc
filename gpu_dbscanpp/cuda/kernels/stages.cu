// Counting, linking and assigning: each is a `Stage` of the traversal in traversal.cuh.

struct Count : Stage {
    static constexpr bool SYMMETRIC = true;
    const Query& query;
    Ball ball;
    const long long* sums;
    long long* total;
    long long missing, found;

    __device__ bool active() const { return found < missing; }

    __device__ long long weight(long long first, long long last) const {
        return sums ? sums[last - 1] - (first ? sums[first - 1] : 0) : last - first;
    }

    __device__ bool visit_node(const Node& node) {
        if (!node.touches(ball)) return false;
        if (!node.inside(ball)) return true;
        found += weight((long long)node.first * LEAF,
                        lesser((long long)node.last * LEAF, node.tree.targets.size));
        return false;
    }

    __device__ void visit_leaf(const LeafHits& hits) {
        unsigned each = sums ? hits.candidates : hits.candidates & ~hits.certain;
        found += __popc(hits.candidates ^ each);
        for (; each && active(); each &= each - 1) {
            const int slot = hits.slot_of(first_bit(each));
            if (hits.near(first_bit(each), ball)) found += weight(slot, slot + 1);
        }
    }

    __device__ bool needs(int) const { return active(); }

    __device__ void visit_pair(int target, float estimate) {
        if (query.near(target, estimate, ball)) found += weight(target, target + 1);
    }

    __device__ void finish(bool kept) {
        if (kept && found) atomicAdd((unsigned long long*)total, (unsigned long long)found);
    }
};

// Adds the weight of each query's neighbours to its total. With `stops`, it stops at `min_weight`.
// The tree holds every slot, and `sums` are the prefix sums of their weights (null: 1 each).
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
count_near(PointSet queries, Tree tree, WorkRange range, double radius_sq, long long min_weight,
           bool stops, const long long* sums, long long* totals) {
    search(queries, tree, range, [&](const Query& query) {
        long long* total = totals + query.slot;
        const long long missing = stops ? min_weight - load_volatile(total) : 0x7fffffffffffffff;
        return Count{{}, query, query.ball(radius_sq), sums, total, missing, 0};
    });
}

struct Join : Stage {
    static constexpr bool SYMMETRIC = true, PER_QUERY = false;
    const Query& query;
    Ball ball;
    const int* node_roots;
    int* parents;
    int first, last;
    int root;         // a recent root of the query's set
    int target_root;  // the same for this lane's target

    __device__ bool active() const { return first <= last; }
    __device__ int set() const { return find(parents, root); }
    __device__ int lowest_slot() const { return first; }
    __device__ int highest_slot() const { return last; }

    __device__ bool prunes(int node, bool active) {
        const int node_root = node_roots && node != NONE ? node_roots[node] : -1;
        if (!ballot(node_root >= 0)) return false;
        root = find(parents, root);
        const int set = warp_min(active ? root : NONE);
        return !ballot(active && root != set) && node_root >= 0 && find(parents, node_root) == set;
    }

    __device__ bool visit_node(const Node& node) {
        const int node_root = node_roots ? node_roots[node.id] : -1;
        if (node_root == root) return false;
        if (node_root >= 0 && find(parents, node_root) == (root = find(parents, root)))
            return false;
        return node.touches(ball);
    }

    // Those of `targets` that are not known to be in the query's set.
    __device__ unsigned in_other_sets(unsigned targets) {
        target_root = find(parents, target_root);
        if (targets) root = find(parents, root);
        for (unsigned lanes = ballot(targets); lanes;) {
            const int set = shuffle(root, first_bit(lanes));
            const unsigned same_set = ballot(target_root == set);
            if (root == set) targets &= ~same_set;
            lanes &= ~ballot(root == set);
        }
        return targets;
    }

    __device__ unsigned select(const LeafHits& hits) {
        target_root = hits.slot;
        if (node_roots) return in_other_sets(hits.candidates);
        // First pass: little is joined yet. In its own leaf, a query takes only the lower slots.
        const bool own = target_root == hits.query.slot && has(hits.candidates, lane());
        return hits.candidates & (own ? (1u << lane()) - 1 : FULL_MASK);
    }

    // Each query joins one target at a time, which usually brings the others into its set too.
    __device__ void visit_leaf(const LeafHits& hits) {
        for (unsigned left = hits.candidates;;) {
            const unsigned next = left & hits.certain ? left & hits.certain : left;
            const int target = next ? first_bit(next) : 0, set = shuffle(target_root, target);
            if (next && hits.near(target, ball)) root = unite(parents, root, set);
            left &= ~(1u << target);
            if (!ballot(left)) return;
            left = in_other_sets(left);
            if (!ballot(left)) return;
        }
    }

    __device__ bool needs(int target) const { return set() != find(parents, target); }

    __device__ void visit_pair(int target, float estimate) {
        if (query.near(target, estimate, ball)) unite(parents, root, target);
    }
};

// Joins each query to the targets near it. When the queries are the targets, each pair is needed
// only once, and `shift` > 0: a query then takes the lower slots in its aligned run of 2^shift,
// except those in its run of 2^seen, which an earlier pass has done.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
join_near(PointSet queries, Tree tree, WorkRange range, double radius_sq, long long shift,
          long long seen, int* parents, const int* node_roots) {
    search(queries, tree, range, [&](const Query& query) {
        const int first = shift ? query.slot >> shift << shift : 0;
        const int last = shift ? (query.slot >> seen << seen) - 1 : NONE;
        const Ball ball = query.ball(radius_sq);
        return Join{{}, query, ball, node_roots, parents, first, last, query.slot, 0};
    });
}

// For each node, the root of the one set that holds all its members; -1 if there are several.
extern "C" __global__ void find_node_roots(Tree tree, long long level, int* parents,
                                           int* node_roots) {
    const NodeInput input(tree, (int)level);
    if (input.node < 0) return;
    const int root = input.slot != NONE    ? find(parents, input.slot)
                     : input.child != NONE ? node_roots[input.child]
                                           : NONE;
    const int lowest = warp_min(root);
    const bool several = ballot(root != lowest && root != NONE);
    if (lane() == 0) node_roots[input.node] = several ? -1 : lowest;
}

// The exact distance to the best target is computed only for a near tie, and at the end.
struct Nearest : Stage {
    const Query& query;
    Ball ball;  // around the best d^2 so far; its radius_sq is that d^2 if `is_exact`
    double* min_dist_sq;
    int* result;
    int slot;
    bool is_exact;

    __device__ bool active() const { return ball.radius_sq >= 0; }

    __device__ void make_exact() {
        if (!is_exact) ball = query.ball(query.exact_dist_sq(slot)), is_exact = true;
    }

    __device__ bool beats(double squared, int row) const {
        return squared < ball.radius_sq ||
               (squared == ball.radius_sq && (slot == NONE || row < query.target_set.rows[slot]));
    }

    // Comparing rows prunes the ties among a million copies of one point.
    __device__ bool visit_node(const Node& node) {
        if (HIGH_DIM) return ball.inner >= 0 || !is_exact || beats(0, node.min_key());
        if (node.box_dist_sq <= ball.inner) return true;
        make_exact();
        return beats(node.exact_dist_sq(false), node.min_key());
    }

    __device__ void visit_leaf(const LeafHits& hits) {
        for (unsigned left = hits.candidates; left; left &= left - 1)
            visit_pair(hits.slot_of(first_bit(left)), hits.estimate(first_bit(left)));
    }

    __device__ bool needs(int) const { return active(); }

    __device__ void visit_pair(int target, float estimate) {
        if (estimate > ball.outer) return;
        if (estimate < ball.inner) {
            ball = query.ball_around(estimate), slot = target, is_exact = false;
            return;
        }
        make_exact();
        const int row = query.target_set.rows[target];
        if (!beats(0, row)) return;
        const double squared = query.exact_dist_sq(target);
        if (beats(squared, row)) ball = query.ball(squared), slot = target;
    }

    // (d^2, row) does not fit one atomic, so the d^2 of a slot that another warp stored is
    // recomputed.
    __device__ void finish(bool) {
        if (slot == NONE) return;
        make_exact();
        // Doubles that are not negative are in the order of their bits.
        const unsigned long long bits = __double_as_longlong(ball.radius_sq);
        if (atomicMin((unsigned long long*)min_dist_sq, bits) < bits || !result) return;
        for (int stored = NONE, seen; (seen = atomicCAS(result, stored, slot)) != stored;
             stored = seen)
            if (seen == slot || beats(query.exact_dist_sq(seen), query.target_set.rows[seen]))
                return;
    }
};

// Lowers each query's `min_dist_sq` to the d^2 of its nearest target, if that is no farther, and
// stores the target's slot in `nearest` (all NONE at first, or null). Negative values are kept.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
find_nearest(PointSet queries, Tree tree, WorkRange range, double* min_dist_sq, int* nearest) {
    search(queries, tree, range, [&](const Query& query) {
        double* own = min_dist_sq + query.slot;
        int* result = nearest ? nearest + query.slot : nullptr;
        return Nearest{{}, query, query.ball(load_volatile(own)), own, result, NONE, true};
    });
}

struct LowestCluster : Stage {
    const Query& query;
    Ball ball;
    const int* clusters;
    int* result;
    int lowest;

    __device__ bool active() const { return lowest > 0; }

    __device__ bool visit_node(const Node& node) const {
        return node.min_key() < lowest && node.touches(ball);
    }

    __device__ void visit_leaf(const LeafHits& hits) {
        for (unsigned left = hits.candidates; left; left &= left - 1) {
            const int cluster = clusters[hits.slot_of(first_bit(left))];
            if (cluster < lowest && hits.near(first_bit(left), ball)) lowest = cluster;
        }
    }

    __device__ bool needs(int target) const { return clusters[target] < lowest; }

    __device__ void visit_pair(int target, float estimate) {
        if (query.near(target, estimate, ball)) lowest = clusters[target];
    }

    __device__ void finish(bool) { atomicMin(result, lowest); }
};

// Lowers each query's entry of `found` to the lowest of the `clusters` of the targets near it. Those
// are also the tree's keys. The two may be one array, if no query is a target.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
find_lowest(PointSet queries, Tree tree, WorkRange range, double radius_sq, const int* clusters,
            int* found) {
    search(queries, tree, range, [&](const Query& query) {
        int* result = found + query.slot;
        const Ball ball = query.ball(radius_sq);
        return LowestCluster{{}, query, ball, clusters, result, load_volatile(result)};
    });
}

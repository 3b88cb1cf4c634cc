// HDBSCAN's two primitives, as `Stage`s of the traversal: core distances, and Boruvka's rounds.
// Doubles that are not negative are in the order of their bits, so atomicMin serves for them.

constexpr unsigned long long NO_EDGE = ~0ULL, INFINITE_BITS = 0x7ff0000000000000;

// Whether a node's box may hold a row that is strictly within the ball. Ties then cost no visit.
__device__ inline bool may_be_inside(const Node& node, const Ball& ball) {
    return HIGH_DIM || node.box_dist_sq < ball.inner || node.exact_dist_sq(false) < ball.radius_sq;
}

// For each query of a batch, a max-heap of the neighbours that it has seen nearer than its bound.
// Together they always weigh less than `min_weight`.
struct Heaps {
    double* bounds;            // by slot: a d^2 within which the rows weigh enough, or infinity
    const long long* weights;  // by slot; null is 1 each
    long long min_weight;
    long long first_slot;  // of the batch, from which the arrays below count
    long long capacity;
    double* dist_sq;    // (leaf, entry, lane)
    int* targets;       // likewise, if there are weights
    int* sizes;
    long long* totals;  // of the weights
    int* locks;
};

// One query's heap. Where warps share it, the fences at its lock order these plain accesses.
struct Heap {
    const Heaps& heaps;
    double* dist_sq;
    int* targets;
    int own, size;
    long long total;

    __device__ Heap(const Heaps& heaps, int slot) : heaps(heaps), own(slot - (int)heaps.first_slot) {
        const long long start = own / LEAF * heaps.capacity * LEAF + own % LEAF;
        dist_sq = heaps.dist_sq + start, targets = heaps.weights ? heaps.targets + start : nullptr;
        size = 0, total = 0;
    }

    __device__ void load() { size = heaps.sizes[own], total = heaps.totals[own]; }
    __device__ void store() const { heaps.sizes[own] = size, heaps.totals[own] = total; }

    __device__ double at(int entry) const { return dist_sq[(long long)entry * LEAF]; }
    __device__ int target_at(int entry) const { return targets ? targets[(long long)entry * LEAF] : 0; }
    __device__ long long weight(int target) const { return targets ? heaps.weights[target] : 1; }

    __device__ void put(int entry, double value, int target) const {
        dist_sq[(long long)entry * LEAF] = value;
        if (targets) targets[(long long)entry * LEAF] = target;
    }

    // In place of the top.
    __device__ void sift_down(double value, int target) const {
        int entry = 0;
        for (int child; (child = 2 * entry + 1) < size; entry = child) {
            double larger = at(child);
            if (const double other = child + 1 < size ? at(child + 1) : 0; other > larger)
                larger = other, ++child;
            if (larger <= value) break;
            put(entry, larger, target_at(child));
        }
        put(entry, value, target);
    }

    // Takes a neighbour that is nearer than `bound`, and returns the new bound.
    __device__ double add(double value, int target, double bound) {
        total += weight(target);
        while (total >= heaps.min_weight) {
            if (size == 0 || value >= at(0)) return total -= weight(target), value;
            bound = at(0), total -= weight(target_at(0));
            if (total < heaps.min_weight) return sift_down(value, target), bound;
            --size, sift_down(at(size), target_at(size));
        }
        int entry = size++;
        for (int parent; entry && at(parent = (entry - 1) / 2) < value; entry = parent)
            put(entry, at(parent), target_at(parent));
        put(entry, value, target);
        return bound;
    }
};

struct CoreDistance : Stage {
    const Query& query;
    Ball ball;
    Heap heap;
    bool shared;  // whether other warps may have this query too

    __device__ bool active() const { return ball.radius_sq > 0; }
    __device__ bool needs(int) const { return active(); }
    __device__ bool visit_node(const Node& node) const { return may_be_inside(node, ball); }

    __device__ void take(int target) {
        const double value = query.exact_dist_sq(target);
        if (value >= ball.radius_sq) return;
        double* bound = heap.heaps.bounds + query.slot;
        int* lock = heap.heaps.locks + heap.own;
        // The lock is released inside the loop, or lanes of one warp could wait for one another.
        for (bool done = false; !done;) {
            if (shared && atomicCAS(lock, 0, 1) != 0) continue;
            if (shared) __threadfence(), heap.load(), ball.radius_sq = load_volatile(bound);
            if (value < ball.radius_sq) ball.radius_sq = heap.add(value, target, ball.radius_sq);
            if (shared) {
                heap.store(), *(volatile double*)bound = ball.radius_sq;
                __threadfence(), atomicCAS(lock, 1, 0);
            }
            done = true;
        }
    }

    __device__ void visit_leaf(const LeafHits& hits) {
        for (unsigned left = hits.candidates; left; left &= left - 1) {
            if (HIGH_DIM) visit_pair(hits.slot_of(first_bit(left)), hits.estimate(first_bit(left)));
            else take(hits.slot_of(first_bit(left)));
        }
        ball = query.ball(ball.radius_sq);
    }

    __device__ void visit_pair(int target, float estimate) {
        if (estimate <= ball.outer) take(target), ball = query.ball(ball.radius_sq);
    }

    // The bound holds even for a query that starts again, with an empty heap.
    __device__ void finish(bool kept) const {
        if (shared) return;
        heap.heaps.bounds[query.slot] = ball.radius_sq;
        if (kept) heap.store();
    }
};

// Lowers each query's bound to its core d^2. `sizes`, `totals` and `locks` start at 0.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
find_core_distances(PointSet queries, Tree tree, WorkRange range, Heaps heaps) {
    search(queries, tree, range, [&](const Query& query) {
        const Ball ball = query.ball(load_volatile(heaps.bounds + query.slot));
        Heap heap(heaps, query.slot);
        if (range.resumed && !range.shared) heap.load();
        return CoreDistance{{}, query, ball, heap, range.shared != 0};
    });
}

// All by slot. A component is named by its root, and during a search each parent is a root.
struct Components {
    const double* cores;  // the core d^2
    int* parents;
    unsigned long long* bounds;    // by root: the bits of the length of its shortest edge so far
    unsigned long long* shortest;  // by root: that edge, as its own slot * 2^32 + the other slot
    long long resting;             // the component that sits this round out
};

__device__ inline double edge_length(const PointSet& set, const Components& components, int a, int b) {
    const double cores = greater(components.cores[a], components.cores[b]);
    return greater(cores, squared_distance(set.points, set.rows[a], set.points, set.rows[b]));
}

// Offers the component of slot `a` an edge. A length and an edge do not fit one atomic, so the
// length of an edge that another thread has stored is computed again.
__device__ inline void offer_edge(const PointSet& set, const Components& components, int a, int b,
                                  double length) {
    const int root = components.parents[a];
    const unsigned long long bits = __double_as_longlong(length), edge = (unsigned long long)a << 32 | b;
    if (bits >= load_volatile(components.bounds + root) || bits >= atomicMin(components.bounds + root, bits))
        return;
    for (unsigned long long stored = NO_EDGE, seen;
         (seen = atomicCAS(components.shortest + root, stored, edge)) != stored; stored = seen)
        if (edge_length(set, components, (int)(seen >> 32), (int)seen) <= length) return;
}

extern "C" __global__ void start_round(Components components, long long n, int* roots) {
    const long long slot = thread_number();
    if (slot >= n) return;
    roots[slot] = find(components.parents, (int)slot);
    components.bounds[slot] = INFINITE_BITS, components.shortest[slot] = NO_EDGE;
}

// Slots that follow one another are close, so those of two components give both a first bound.
extern "C" __global__ void offer_next_slots(PointSet set, Components components) {
    const long long a = thread_number(), b = a + 1;
    if (b >= set.size || components.parents[a] == components.parents[b]) return;
    const double length = edge_length(set, components, (int)a, (int)b);
    offer_edge(set, components, (int)a, (int)b, length);
    offer_edge(set, components, (int)b, (int)a, length);
}

struct ShortestEdge : Stage {
    const Query& query;
    Ball ball;  // its radius_sq is the length to beat
    const Components& components;
    const int* node_roots;
    int root, target;
    double core;

    __device__ bool active() const { return core < ball.radius_sq; }
    __device__ int set() const { return root; }

    // The tree's keys are the high halves of the core d^2.
    __device__ bool visit_node(const Node& node) const {
        return node_roots[node.id] != root &&
               __longlong_as_double((long long)node.min_key() << 32) < ball.radius_sq &&
               may_be_inside(node, ball);
    }

    __device__ bool needs(int other) const {
        return active() && components.parents[other] != root && components.cores[other] < ball.radius_sq;
    }

    __device__ unsigned select(const LeafHits& hits) const {
        unsigned needed = hits.candidates;
        for (unsigned left = HIGH_DIM ? needed : 0; left; left &= left - 1)
            if (!needs(hits.slot_of(first_bit(left)))) needed ^= left & -left;
        return needed;
    }

    __device__ void take(int other) {
        const double length = greater(greater(core, components.cores[other]), query.exact_dist_sq(other));
        if (length < ball.radius_sq) ball.radius_sq = length, target = other;
    }

    __device__ void visit_leaf(const LeafHits& hits) {
        for (unsigned left = hits.candidates; left && active(); left &= left - 1)
            if (const int other = hits.slot_of(first_bit(left)); needs(other)) take(other);
        if (hits.candidates) ball = query.ball(ball.radius_sq);
    }

    __device__ void visit_pair(int other, float estimate) {
        if (estimate <= ball.outer) take(other);
    }

    __device__ void finish(bool) const {
        if (target != NONE) offer_edge(query.query_set, components, query.slot, target, ball.radius_sq);
    }
};

// Gives each component its shortest edge out. The queries and the targets have the same slots.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
find_shortest_edges(PointSet queries, Tree tree, WorkRange range, Components components,
                    const int* node_roots) {
    search(queries, tree, range, [&](const Query& query) {
        const int root = components.parents[query.slot];
        const double bound = __longlong_as_double(load_volatile(components.bounds + root));
        const Ball ball = query.ball(root == components.resting ? 0 : bound);
        return ShortestEdge{{}, query, ball, components, node_roots, root, NONE, components.cores[query.slot]};
    });
}

// The edges of the spanning tree so far, by row.
struct Edges {
    int* first;
    int* second;
    double* lengths;
    int* size;
};

// Joins each component along its shortest edge, and lists the edge unless it closes a cycle.
extern "C" __global__ void add_edges(PointSet set, Components components, Edges edges) {
    const long long root = thread_number();
    const unsigned long long edge = root < set.size && root != components.resting ? components.shortest[root] : NO_EDGE;
    const int a = (int)(edge >> 32), b = (int)edge;
    bool joined = false;
    while (edge != NO_EDGE && !joined) {
        const int one = find(components.parents, a), other = find(components.parents, b);
        if (one == other) break;
        const int high = greater(one, other);
        joined = atomicCAS(components.parents + high, high, lesser(one, other)) == high;
    }
    const int place = append(edges.size, joined);
    if (!joined) return;
    edges.first[place] = set.rows[a], edges.second[place] = set.rows[b];
    edges.lengths[place] = __longlong_as_double(components.bounds[root]);
}

// Few dimensions: one thread walks a KD-tree for each query, with no stack.
//
// The tree is implicit. The root is node 1, node i has children 2i and 2i + 1, and node
// leaves + k holds slots 32k to 32k + 31. Its shape is fixed by the spatial order; a selection of
// targets only refits its boxes. Shadows are stored by slot, padded with zeros to WIDTH columns.

constexpr int THREADS = 128;
constexpr int BLOCKS = WIDTH <= 4 ? 6 : 4;  // to fit on a multiprocessor, which caps the registers

struct Targets {
    Cloud cloud;
    const int* keys;      // of each slot: its row or its cluster; NONE if it is not a target
    int* least;           // of each node: the least key below it
    double* boxes;        // of each node: the low corner, then the high one
    float* shadow_boxes;  // the same around the shadows
    long long n;
    long long depth;   // of the leaves
    long long height;  // search only this far above the query's own leaf; -1 for the whole tree
};

// A node as one query sees it.
struct Node {
    const Targets& targets;
    const Probe& probe;
    const float (&spot)[WIDTH];
    int index;
    float gap;

    __device__ int least() const { return targets.least[index]; }

    // The rule applied to the box's nearest or farthest corner bounds it for every row inside.
    __device__ double exact(bool farthest) const {
        COUNT_DISTANCES(1);
        const long long width = probe.ours.width;
        const double* box = targets.boxes + 2 * width * index;
        double sum = 0;
#pragma unroll 1
        for (int column = 0; column < width; ++column) {
            const double x = coordinate(probe.ours, probe.row, column);
            const double below = box[column] - x, above = x - box[width + column];
            sum = add_square(sum, farthest ? lesser(below, above) : greater(greater(below, above), 0.0));
        }
        return sum;
    }

    __device__ bool touches(const Band& band) const {
        return band.holds(gap, [&] { return exact(false); });
    }

    __device__ bool inside(const Band& band) const {
        COUNT_DISTANCES(1);
        const float* box = targets.shadow_boxes + 2LL * WIDTH * index;
        float sum = 0;
#pragma unroll
        for (int column = 0; column < WIDTH; ++column) {
            const float step = fmaxf(spot[column] - box[column], box[WIDTH + column] - spot[column]);
            sum += step * step;
        }
        return band.holds(sum, [&] { return exact(true); });
    }
};

__device__ inline float box_gap(const Targets& targets, int node, const float (&spot)[WIDTH]) {
    COUNT_DISTANCES(1);
    const float* box = targets.shadow_boxes + 2LL * WIDTH * node;
    float sum = 0;
#pragma unroll
    for (int column = 0; column < WIDTH; ++column) {
        const float step =
            fmaxf(fmaxf(box[column] - spot[column], spot[column] - box[WIDTH + column]), 0.0f);
        sum += step * step;
    }
    return sum;
}

__device__ inline int first_slot(const Targets& targets, int node) {
    const int level = 31 - __clz(node);
    return (node - (1 << level)) << ((int)targets.depth - level + LEAF_SHIFT);
}

// Offers `start(probe)` the targets in slots below `ceiling(slot)`, nearer nodes first.
template <class Start, class Ceiling>
__device__ inline void search(const Queries& queries, const Targets& targets, Start start,
                              Ceiling ceiling) {
    const long long item = queries.first + thread_number();
    if (item >= queries.last) return;
    const int slot = query_slot(queries, item);
    if (slot == NONE) return;
    float spot[WIDTH], norm = 0;
#pragma unroll
    for (int column = 0; column < WIDTH; ++column) {
        spot[column] = queries.cloud.shadows[(long long)WIDTH * slot + column];
        norm += spot[column] * spot[column];
    }
    const Probe probe(queries, targets.cloud, item, slot, norm);
    auto stage = start(probe);
    const int leaves = 1 << targets.depth, end = lesser(ceiling(slot), (int)targets.n);

    int node = targets.height < 0 ? 1 : (leaves + (slot >> LEAF_SHIFT)) >> targets.height;
    float gap = box_gap(targets, node, spot);
    unsigned waiting = 0;  // bit k: the sibling of the ancestor k levels up is still to be seen
    const auto move_on = [&] {
        if (waiting == 0) return false;
        const int up = __ffs(waiting) - 1;
        node = (node >> up) ^ 1;
        waiting = (waiting >> up) ^ 1;
        gap = box_gap(targets, node, spot);
        return true;
    };

    // Two loops, so that the threads of a warp each find a leaf and then scan them in step.
    for (bool more = true; more && stage.live(); more = more && move_on()) {
        while (more) {
            if (gap > stage.band.outer || targets.least[node] == NONE ||
                first_slot(targets, node) >= end ||
                !stage.enters(Node{targets, probe, spot, node, gap})) {
                more = stage.live() && move_on();
            } else if (node < leaves) {
                const float left = box_gap(targets, 2 * node, spot);
                const float right = box_gap(targets, 2 * node + 1, spot);
                node = 2 * node + (right < left);
                gap = fminf(left, right);
                waiting = waiting << 1 | (fmaxf(left, right) <= stage.band.outer);
            } else {
                break;
            }
        }
        if (!more) break;
        const int first = (node - leaves) << LEAF_SHIFT, last = first + lesser(LEAF, end - first);
#pragma unroll 1
        for (int target = first; target < last && stage.live(); ++target) {
            if (targets.keys[target] == NONE) continue;
            COUNT_DISTANCES(1);
            const float* shadow = targets.cloud.shadows + (long long)WIDTH * target;
            float estimate = 0;
#pragma unroll
            for (int column = 0; column < WIDTH; ++column) {
                const float step = spot[column] - shadow[column];
                estimate += step * step;
            }
            if (estimate <= stage.band.outer) stage.meet(target, estimate);
        }
    }
    stage.finish();
}

// The kernels below each fill one level of the tree, so the host runs them from the leaves up.
// `leaf(slot)` hears each target of a leaf and `child(node)` each child of any other node.
// Returns this thread's node, or 0 if it has none.
template <class Leaf, class Child>
__device__ inline int gather(const Targets& targets, long long level, long long item, Leaf leaf,
                             Child child) {
    if (item >= 1LL << level) return 0;
    const int node = (int)((1LL << level) + item);
    if (level < targets.depth) {
        child(2 * node);
        child(2 * node + 1);
    } else {
        const long long last = lesser((item + 1) * LEAF, targets.n);
#pragma unroll 1
        for (long long slot = item * LEAF; slot < last; ++slot)
            if (targets.keys[slot] != NONE) leaf((int)slot);
    }
    return node;
}

// One thread for each column of each node. An empty node's box is inside out, so far from all.
extern "C" __global__ void fit_boxes(Targets targets, long long level) {
    const int column = (int)(thread_number() % WIDTH);
    const long long width = targets.cloud.points.width;
    int least = NONE;
    double low = DOUBLE_MAX, high = -DOUBLE_MAX;
    float shadow_low = FLOAT_MAX, shadow_high = -FLOAT_MAX;
    const auto leaf = [&](int slot) {
        least = lesser(least, targets.keys[slot]);
        const float shadow = targets.cloud.shadows[(long long)WIDTH * slot + column];
        shadow_low = fminf(shadow_low, shadow);
        shadow_high = fmaxf(shadow_high, shadow);
        if (column >= width) return;
        const double x = coordinate(targets.cloud.points, targets.cloud.rows[slot], column);
        low = lesser(low, x);
        high = greater(high, x);
    };
    const auto child = [&](long long node) {
        least = lesser(least, targets.least[node]);
        shadow_low = fminf(shadow_low, targets.shadow_boxes[2 * node * WIDTH + column]);
        shadow_high = fmaxf(shadow_high, targets.shadow_boxes[(2 * node + 1) * WIDTH + column]);
        if (column >= width) return;
        low = lesser(low, targets.boxes[2 * node * width + column]);
        high = greater(high, targets.boxes[(2 * node + 1) * width + column]);
    };
    const long long node = gather(targets, level, thread_number() / WIDTH, leaf, child);
    if (node == 0) return;
    if (column == 0) targets.least[node] = least;
    targets.shadow_boxes[2 * node * WIDTH + column] = shadow_low;
    targets.shadow_boxes[(2 * node + 1) * WIDTH + column] = shadow_high;
    if (column >= width) return;
    targets.boxes[2 * node * width + column] = low;
    targets.boxes[(2 * node + 1) * width + column] = high;
}

extern "C" __global__ void sum_weights(Targets targets, long long level, const long long* weights,
                                       long long* node_weights) {
    long long sum = 0;
    const int node = gather(
        targets, level, thread_number(), [&](int slot) { sum += weights ? weights[slot] : 1; },
        [&](int child) { sum += node_weights[child]; });
    if (node) node_weights[node] = sum;
}

// For each node, the root of the one set that holds all its targets; -1 if there are several.
extern "C" __global__ void find_sole_sets(Targets targets, long long level, int* parents,
                                          int* sole_sets) {
    int sole = NONE;
    const auto hear = [&](int root) {
        if (root != NONE) sole = sole == NONE || sole == root ? root : -1;
    };
    const int node = gather(
        targets, level, thread_number(), [&](int slot) { hear(find(parents, slot)); },
        [&](int child) { hear(sole_sets[child]); });
    if (node) sole_sets[node] = sole;
}

// For each node, the slot that K-center would take first; NONE if no reach is above `floor`.
extern "C" __global__ void find_farthest(Targets targets, long long level, const double* reach,
                                         double floor, int* farthest) {
    const int* rows = targets.cloud.rows;
    int best = NONE;
    const auto hear = [&](int slot) {
        if (slot == NONE || reach[slot] <= floor) return;
        if (best == NONE || outranks(reach[slot], rows[slot], reach[best], rows[best])) best = slot;
    };
    const int node =
        gather(targets, level, thread_number(), hear, [&](int child) { hear(farthest[child]); });
    if (node) farthest[node] = best;
}

// A bounding-box tree over the leaves of a point set. A node has 32 children, one for each lane.
//
// Node i of level 0 is leaf i. Node i of a higher level has nodes 32i to 32i + 31 of the level
// below as its children; such siblings are a "group". The top level is one group. Each level is
// padded to whole groups with empty nodes.

struct Tree {
    PointSet targets;
    const int* keys;      // by slot: its row or its cluster
    int* min_key;         // by node: the least key of its members; NONE if it has none
    float* boxes;         // (group, column, node, low or high)
    double* exact_boxes;  // (node, column, low or high) in float64, if `coords` are rounded
    long long top_level;
    double* spans;  // (node, first or last time), if TIMED
};

__device__ inline Span span_of(const Tree& tree, int node) {
    return {tree.spans[2LL * node], tree.spans[2LL * node + 1]};
}

// A level's offset in arrays by node. The formula is an upper bound on the sizes of those below.
__device__ inline int level_start(const Tree& tree, int level) {
    const int groups = (leaf_count(tree.targets) + LEAF - 1) / LEAF;
    return level ? LEAF * (groups + (groups >> 4) - (groups >> (3 + level)) + 2 * level) : 0;
}

__device__ inline int level_size(const Tree& tree, int level) {
    return ((leaf_count(tree.targets) - 1) >> 5 * level) + 1;
}

// The box's (low, high) in column c is at index LEAF * c of the result.
__device__ inline float2* box_of(const Tree& tree, int node) {
    return (float2*)tree.boxes + ((long long)(node / LEAF) * DIMS * LEAF + node % LEAF);
}

// For the bottom-up kernels, where a warp reduces one node: this lane's point or child node.
struct NodeInput {
    int node;   // the warp's; -1 if it has none
    int slot;   // at level 0: this lane's member; else NONE
    int child;  // above: this lane's child; else NONE

    __device__ NodeInput(const Tree& tree, int level) : node(-1), slot(NONE), child(NONE) {
        const int index = warp_number(), size = level_size(tree, level);
        if (index / LEAF * LEAF < size) node = level_start(tree, level) + index;
        if (index >= size) return;
        if (level) child = level_start(tree, level - 1) + index * LEAF + lane();
        else if (has(tree.targets.members[index], lane()))
            slot = slot_at(tree.targets, index * LEAF + lane());
    }
};

// Computes the boxes and minimum keys of one level. An empty node's box has low > high.
extern "C" __global__ void fit_nodes(Tree tree, long long level) {
    const NodeInput input(tree, (int)level);
    if (input.node < 0) return;
    const int min_key = warp_min(input.slot != NONE    ? tree.keys[input.slot]
                                 : input.child != NONE ? tree.min_key[input.child]
                                                       : NONE);
    if (lane() == 0) tree.min_key[input.node] = min_key;
    if (TIMED) {
        Span span = {DOUBLE_MAX, -DOUBLE_MAX};
        if (input.slot != NONE) span = span_of(tree.targets.window, input.slot);
        if (input.child != NONE) span = span_of(tree, input.child);
        span = span.of_warp();
        double* ends = tree.spans + 2LL * input.node;
        if (lane() == 0) ends[0] = span.first, ends[1] = span.last;
    }
    const Points& points = tree.targets.points;
#pragma unroll 1
    for (int column = 0; column < DIMS; ++column) {
        float2 side = {FLOAT_MAX, -FLOAT_MAX};
        if (input.slot != NONE)
            side.x = side.y = tree.targets.coords[coord_index((int)thread_number(), column)];
        if (input.child != NONE) side = box_of(tree, input.child)[LEAF * column];
        side = {warp_min(side.x), warp_max(side.y)};
        if (lane() == 0) box_of(tree, input.node)[LEAF * column] = side;
        if (!tree.exact_boxes || column >= points.width) continue;

        const auto corner = [&](int node) {
            return tree.exact_boxes + 2 * (node * points.width + column);
        };
        double low = DOUBLE_MAX, high = -DOUBLE_MAX;
        if (input.slot != NONE)
            low = high = coordinate(points, tree.targets.rows[input.slot], column);
        if (input.child != NONE) low = corner(input.child)[0], high = corner(input.child)[1];
        low = warp_min(low), high = warp_max(high);
        if (lane() == 0) corner(input.node)[0] = low, corner(input.node)[1] = high;
    }
}

// A node and its distance to one query. With HIGH_DIM, a box gives only a lower bound.
struct Node {
    const Tree& tree;
    const Query& query;
    int id;             // in arrays by node
    int first, last;    // its leaves; the last node's may run past the tree's
    float box_dist_sq;  // the estimate of d^2 to the box

    __device__ int min_key() const { return tree.min_key[id]; }

    // The exact d^2 to the box's nearest or farthest point, which bounds that of every row inside.
    __device__ double exact_dist_sq(bool farthest) const {
        COUNT_DISTANCES(1);
        const Points& points = query.query_set.points;
        double sum = 0;
#pragma unroll 1
        for (int column = 0; !HIGH_DIM && column < (int)points.width; ++column) {
            const float2 side = box_of(tree, id)[LEAF * column];
            const long long at = 2 * (id * points.width + column);
            const double x = coordinate(points, query.row, column);
            const double below = (tree.exact_boxes ? tree.exact_boxes[at] : to_double(side.x)) - x;
            const double above =
                x - (tree.exact_boxes ? tree.exact_boxes[at + 1] : to_double(side.y));
            sum = add_square(sum,
                             farthest ? lesser(below, above) : greater(greater(below, above), 0.0));
        }
        return sum;
    }

    __device__ bool touches(const Ball& ball) const {
        return HIGH_DIM || ball.contains(box_dist_sq, [&] { return exact_dist_sq(false); });
    }

    __device__ bool inside(const Ball& ball) const {
        if (HIGH_DIM) return false;
        if (TIMED && !query.span().is_near(span_of(tree, id), tree.targets.window.reach))
            return false;
        COUNT_DISTANCES(1);
        float sum = 0;
#pragma unroll
        for (int column = 0; column < DIMS; ++column) {
            const float2 side = box_of(tree, id)[LEAF * column];
            const float step = fmaxf(query.coords[column] - side.x, side.y - query.coords[column]);
            sum += step * step;
        }
        return ball.contains(sum, [&] { return exact_dist_sq(true); });
    }
};

struct Box {
    float low[DIMS], high[DIMS];

    // The estimate of d^2 to the box whose side in each column is `side(column)`.
    template <class Side>
    __device__ float dist_sq(Side side) const {
        COUNT_DISTANCES(1);
        float sum = 0;
#pragma unroll
        for (int column = 0; column < DIMS; ++column) {
            const float2 other = side(column);
            const float step = fmaxf(fmaxf(other.x - high[column], low[column] - other.y), 0.0f);
            sum += step * step;
        }
        return sum;
    }

    __device__ float dist_sq(const Tree& tree, int node) const {
        const float2* box = box_of(tree, node);
        return dist_sq([&](int column) { return box[LEAF * column]; });
    }
};

// The bounding box of a warp's active queries, and the largest of their radii.
struct QueryBounds {
    Box box;
    int max_radius_bits;  // the largest squared radius, as float bits; -1 once no query is active

    __device__ bool overlaps(float box_dist_sq) const {
        return __float_as_int(box_dist_sq) <= max_radius_bits;
    }
};

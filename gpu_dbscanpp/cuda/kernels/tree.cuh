// A tree over a cloud's leaves, with 32 children to a node, so that a warp looks at all at once.
//
// Node i of level 0 is leaf i, and node i of a higher level holds nodes 32i to 32i + 31 of the one
// below: a "group". The top level is one group. Each level fills whole groups, the last with empty
// nodes.

struct Tree {
    Cloud cloud;
    const int* keys;  // by slot: its row or its cluster
    int* least;       // by node: the least key of its members; NONE if it has none
    float* boxes;     // (group, column, node, low or high)
    double* corners;  // (node, column, low or high) of the points, if their shadows are rounded
    long long top;    // level
};

// Where a level starts in arrays by node. This spacing leaves room for each with no loop.
__device__ inline int level_start(const Tree& tree, int level) {
    const int groups = (leaf_count(tree.cloud) + LEAF - 1) / LEAF;
    return level ? LEAF * (groups + (groups >> 4) - (groups >> (3 + level)) + 2 * level) : 0;
}

__device__ inline int level_size(const Tree& tree, int level) {
    return ((leaf_count(tree.cloud) - 1) >> 5 * level) + 1;
}

// The box's side in column c is LEAF * c further on.
__device__ inline float2* box_of(const Tree& tree, int node) {
    return (float2*)tree.boxes + ((long long)(node / LEAF) * WIDTH * LEAF + node % LEAF);
}

// What a lane gives to its warp's node, in the kernels that the host runs from the leaves up.
struct Part {
    int node;   // the warp's; -1 if it has none
    int slot;   // at level 0: this lane's member; else NONE
    int child;  // above: this lane's child; else NONE

    __device__ Part(const Tree& tree, int level) : node(-1), slot(NONE), child(NONE) {
        const int index = warp_number(), size = level_size(tree, level);
        if (index / LEAF * LEAF < size) node = level_start(tree, level) + index;
        if (index >= size) return;
        if (level) child = level_start(tree, level - 1) + index * LEAF + lane();
        else if (has(tree.cloud.members[index], lane()))
            slot = slot_at(tree.cloud, index * LEAF + lane());
    }
};

// An empty node's box is inside out.
extern "C" __global__ void fit_nodes(Tree tree, long long level) {
    const Part part(tree, (int)level);
    if (part.node < 0) return;
    const int least = warp_min(part.slot != NONE    ? tree.keys[part.slot]
                               : part.child != NONE ? tree.least[part.child]
                                                    : NONE);
    if (lane() == 0) tree.least[part.node] = least;
    const Points& points = tree.cloud.points;
#pragma unroll 1
    for (int column = 0; column < WIDTH; ++column) {
        float2 side = {FLOAT_MAX, -FLOAT_MAX};
        if (part.slot != NONE)
            side.x = side.y = tree.cloud.shadows[shadow_index((int)thread_number(), column)];
        if (part.child != NONE) side = box_of(tree, part.child)[LEAF * column];
        side = {warp_min(side.x), warp_max(side.y)};
        if (lane() == 0) box_of(tree, part.node)[LEAF * column] = side;
        if (!tree.corners || column >= points.width) continue;

        const auto corner = [&](int node) {
            return tree.corners + 2 * (node * points.width + column);
        };
        double low = DOUBLE_MAX, high = -DOUBLE_MAX;
        if (part.slot != NONE) low = high = coordinate(points, tree.cloud.rows[part.slot], column);
        if (part.child != NONE) low = corner(part.child)[0], high = corner(part.child)[1];
        low = warp_min(low), high = warp_max(high);
        if (lane() == 0) corner(part.node)[0] = low, corner(part.node)[1] = high;
    }
}

// A node as one query sees it. In wide data, a box proves only that all of it is far.
struct Node {
    const Tree& tree;
    const Probe& probe;
    int id;           // in arrays by node
    int first, last;  // those of its leaves that are on the warp's route
    float gap;        // the estimate of d^2 to the box

    __device__ int least() const { return tree.least[id]; }

    // The rule applied to the box's nearest or farthest corner bounds it for every row inside.
    __device__ double exact(bool farthest) const {
        COUNT_DISTANCES(1);
        const Points& points = probe.ours.points;
        double sum = 0;
#pragma unroll 1
        for (int column = 0; !WIDE && column < (int)points.width; ++column) {
            const float2 side = box_of(tree, id)[LEAF * column];
            const long long at = 2 * (id * points.width + column);
            const double x = coordinate(points, probe.row, column);
            const double below = (tree.corners ? tree.corners[at] : widen(side.x)) - x;
            const double above = x - (tree.corners ? tree.corners[at + 1] : widen(side.y));
            sum = add_square(sum,
                             farthest ? lesser(below, above) : greater(greater(below, above), 0.0));
        }
        return sum;
    }

    __device__ bool touches(const Band& band) const {
        return WIDE || band.holds(gap, [&] { return exact(false); });
    }

    __device__ bool inside(const Band& band) const {
        if (WIDE) return false;
        COUNT_DISTANCES(1);
        float sum = 0;
#pragma unroll
        for (int column = 0; column < WIDTH; ++column) {
            const float2 side = box_of(tree, id)[LEAF * column];
            const float step = fmaxf(probe.spot[column] - side.x, side.y - probe.spot[column]);
            sum += step * step;
        }
        return band.holds(sum, [&] { return exact(true); });
    }
};

struct Box {
    float low[WIDTH], high[WIDTH];

    // The estimate of d^2 to the box whose side in each column is `side(column)`.
    template <class Side>
    __device__ float gap(Side side) const {
        COUNT_DISTANCES(1);
        float sum = 0;
#pragma unroll
        for (int column = 0; column < WIDTH; ++column) {
            const float2 other = side(column);
            const float step = fmaxf(fmaxf(other.x - high[column], low[column] - other.y), 0.0f);
            sum += step * step;
        }
        return sum;
    }

    __device__ float gap(const Tree& tree, int node) const {
        const float2* box = box_of(tree, node);
        return gap([&](int column) { return box[LEAF * column]; });
    }
};

// Where a warp's live queries are, and how far any of them looks.
struct Horizon {
    Box box;
    int widest;  // the bits of the largest gap that a near box can have; -1 once no query is live

    __device__ bool sees(float gap) const { return __float_as_int(gap) <= widest; }
};

// Points stored leaf by leaf for a search, and the error bounds of their float32 copies.
//
// Each point has DIMS float32 `coords`, and the tree's boxes bound those. They are its coordinates,
// padded with zeros, or with HIGH_DIM its projection onto the first DIMS principal axes.

// The map x -> (x - centre) * scale to float32. A distance d that is computed in float32 after it
// is off by at most rel_error * d + rounding_error * |query| + abs_error. A target's norm is at
// most d above the query's, so an outlier widens only its own bound.
struct Scaling {
    const double* centre;
    double scale;  // a power of two
    double rel_error;
    double rounding_error;  // 0 if the points are float32 already
    double abs_error;
};

// Only for high-dimensional data: see projection.cu.
struct Projection {
    const float* floats;  // by row: all coordinates, after `Scaling`
    const float* norms;   // by row: the norm of `floats`, then of the rotated row
    int* codes;           // (leaf, chunk of 32 axes, point, 8 words): an int8 per axis
    int* code_offsets;    // by position: minus half the squared norm of the code
    float* code_errors;   // by slot: the quantization error, in units of `code_step`
    int* max_code_error;  // the float bits of the largest
    long long chunks;
    double scale;           // of rotated coordinates, relative to `floats`
    double code_step;       // what one unit of a code stands for
    double rotation_error;  // of a rotated row, relative to its norm
};

// All slots, or a subset of them. Each is stored at a "position", which equals the slot unless the
// subset was packed into fewer leaves. Arrays outside this struct are always indexed by slot.
struct PointSet {
    Points points;
    const int* rows;    // by slot
    const int* slots;   // by position; null if those are the slots
    unsigned* members;  // by leaf: the positions that are in the set
    float* coords;      // (leaf, column, lane)
    long long size;     // positions
    Scaling scaling;
    Projection projection;
    Window window;
};

__device__ inline int leaf_count(const PointSet& set) {
    return (int)((set.size + LEAF - 1) / LEAF);
}

__device__ inline int slot_at(const PointSet& set, int position) {
    return set.slots ? set.slots[position] : position;
}

// This lane's slot in a leaf. A lane outside `members` gets the first member's, to stay in bounds.
__device__ inline int lane_slot(const PointSet& set, int leaf, unsigned members) {
    return slot_at(set, leaf * LEAF + (has(members, lane()) ? lane() : first_bit(members)));
}

__device__ inline long long coord_index(int position, int column) {
    return ((long long)(position / LEAF) * DIMS + column) * LEAF + position % LEAF;
}

// Where a point's code is stored in its leaf. The tensor cores need bits 1-2 and 3-4 swapped.
__device__ inline int code_place(int index) {
    return (index & 1) | (index & 6) << 2 | (index & 24) >> 2;
}

__device__ inline long long code_index(const Projection& projection, int position) {
    return (position / LEAF * projection.chunks * LEAF + code_place(position % LEAF)) * 8;
}

// The neighbourhood of a query. A pair is inside if the float32 estimate of its d^2 is at most
// `inner`, and outside if that is above `outer`. In between, the exact distance decides.
struct Ball {
    double radius_sq;
    float inner, outer;

    template <class Exact>
    __device__ bool contains(float estimate, Exact exact_dist_sq) const {
        return estimate <= outer && (estimate <= inner || exact_dist_sq() <= radius_sq);
    }
};

// `radius` is the square root of `radius_sq`, in scaled float32 coordinates.
__device__ inline Ball make_ball(double radius_sq, float radius, float rel_error, float abs_error) {
    const float high = (radius + abs_error) * (1 + rel_error);
    const float low = fminf(radius, 1e18f) * (1 - rel_error) - abs_error;
    return {radius_sq, low > 0 ? low * low : -1.0f, high * high};
}

// One lane's query.
struct Query {
    const PointSet &query_set, &target_set;
    int position, slot, row;
    float coords[DIMS], rel_error, abs_error;

    __device__ Query(const PointSet& queries, const PointSet& targets, int leaf, unsigned members)
        : Query(queries, targets, int2{leaf * LEAF + lane(), lane_slot(queries, leaf, members)}) {}

    __device__ Query(const PointSet& queries, const PointSet& targets, int position)
        : Query(queries, targets, int2{position, slot_at(queries, position)}) {}

    // A clipped point has an infinite norm, or is infinitely far from any that was not clipped.
    __device__ Query(const PointSet& queries, const PointSet& targets, int2 position_and_slot)
        : query_set(queries),
          target_set(targets),
          position(position_and_slot.x),
          slot(position_and_slot.y),
          row(queries.rows[slot]),
          rel_error(to_float(queries.scaling.rel_error)),
          abs_error(to_float(queries.scaling.abs_error)) {
        float norm = 0;
#pragma unroll
        for (int column = 0; column < DIMS; ++column) {
            coords[column] = queries.coords[coord_index(position, column)];
            norm += coords[column] * coords[column];
        }
        const float rounding_error = to_float(queries.scaling.rounding_error);
        if (rounding_error > 0)
            abs_error +=
                rounding_error * (HIGH_DIM ? queries.projection.norms[2LL * row] : sqrtf(norm));
    }

    __device__ Span span() const { return span_of(query_set.window, slot); }

    __device__ float radius(double radius_sq) const {
        return sqrtf(
            to_float(greater(radius_sq, 0.0) * query_set.scaling.scale * query_set.scaling.scale));
    }

    __device__ Ball ball(double radius_sq) const {
        return make_ball(radius_sq, radius(radius_sq), rel_error, abs_error);
    }

    // A ball whose thresholds enclose those of any d^2 with this estimate. Its radius_sq is unset.
    __device__ Ball ball_around(float estimate) const {
        return make_ball(0, sqrtf(estimate), 3 * rel_error, 3 * abs_error);
    }

    __device__ bool near(int target, float estimate, const Ball& ball) const {
        return ball.contains(estimate, [&] { return exact_dist_sq(target); });
    }

    __device__ double exact_dist_sq(int target) const {
        return squared_distance(query_set.points, row, target_set.points, target_set.rows[target]);
    }
};

// Fills `full_set` from `source`: centred and scaled, or unchanged if `centre` is null.
extern "C" __global__ void fill_leaves(PointSet full_set, Points source, const double* centre) {
    const long long slot = thread_number(), n = full_set.size;
    if (slot - lane() >= n) return;
#pragma unroll
    for (int column = 0; column < DIMS; ++column) {
        float value = 0;
        if (slot < n && column < source.width)
            value = centre ? scaled_float(coordinate(source, full_set.rows[slot], column),
                                          centre[column], full_set.scaling.scale)
                           : source.f32[full_set.rows[slot] * source.width + column];
        full_set.coords[coord_index((int)slot, column)] = value;
    }
    const unsigned mask = ballot(slot < n);
    if (lane() == 0) full_set.members[slot / LEAF] = mask;
}

// Fills `packed` with its `slots` of `full_set`. NONE leaves a position empty.
extern "C" __global__ void pack_leaves(PointSet full_set, PointSet packed) {
    if (thread_number() - lane() >= packed.size) return;
    const int position = (int)thread_number();
    const int listed = position < packed.size ? packed.slots[position] : NONE;
    const int slot = listed == NONE ? 0 : listed;
#pragma unroll
    for (int column = 0; column < DIMS; ++column)
        packed.coords[coord_index(position, column)] = full_set.coords[coord_index(slot, column)];
    const unsigned mask = ballot(listed != NONE);
    if (lane() == 0) packed.members[position / LEAF] = mask;
    if (!HIGH_DIM) return;
    const Projection &source = full_set.projection, &out = packed.projection;
    out.code_offsets[position] = source.code_offsets[slot];
    const int4* from = (const int4*)(source.codes + code_index(source, slot));
    int4* to = (int4*)(out.codes + code_index(source, position));
    for (int chunk = 0; chunk < source.chunks; ++chunk, from += 2 * LEAF, to += 2 * LEAF)
        to[0] = from[0], to[1] = from[1];
}

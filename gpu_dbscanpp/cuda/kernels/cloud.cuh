// Points laid out in leaves for a search, and what their float32 copies prove.
//
// The module is compiled for a WIDTH, and with WIDE for data of more columns than that. A point's
// "shadow" is WIDTH floats: its coordinates, padded with zeros, or in wide data its first principal
// axes. Boxes are around shadows.

// How float32 coordinates, (x - centre) * scale, differ from the rule's: a distance d between them,
// summed in float32, is off by at most relative * d + rounding * |query| + floor. A target is at
// most d longer than the query, so an outlier blunts no filter but its own.
struct Frame {
    const double* centre;
    double scale;  // a power of two
    double relative;
    double rounding;  // 0 if the floats are the points themselves
    double floor;
};

// What wide data has besides; see sketch.cu. Its turned coordinates are `units` times the frame's.
struct Sketch {
    const float* floats;   // by row: every coordinate, in the frame
    const float* lengths;  // by row: of the floats, then of the turned row
    const int* codes;      // (leaf, chunk of 32 axes, place, 8 words): an int8 for each axis
    const int* halves;     // by position: minus half the squared length of the code
    const float* errors;   // by slot: from the code to what it rounds, in steps
    const int* worst;      // the bits of the largest of `errors`
    long long chunks;
    double units;
    double step;  // of a code
    double turn;  // the error of a turned row, relative to its length
};

// Some slots, each at a "position": its own, unless they were packed into fewer leaves.
// Whatever a search reads or stores for a point beyond this struct goes by slot.
struct Cloud {
    Points points;
    const int* rows;          // by slot
    const int* slots;         // by position; null if those are the slots
    const unsigned* members;  // by leaf: the positions that count
    const float* shadows;     // (leaf, column, lane)
    long long size;           // positions
    Frame frame;
    Sketch sketch;
};

__device__ inline int leaf_count(const Cloud& cloud) {
    return (int)((cloud.size + LEAF - 1) / LEAF);
}

__device__ inline int slot_at(const Cloud& cloud, int position) {
    return cloud.slots ? cloud.slots[position] : position;
}

// This lane's slot in a leaf. A lane that is not one of `members` gets that of one which is.
__device__ inline int lane_slot(const Cloud& cloud, int leaf, unsigned members) {
    return slot_at(cloud, leaf * LEAF + (has(members, lane()) ? lane() : first_bit(members)));
}

__device__ inline long long shadow_index(int position, int column) {
    return ((long long)(position / LEAF) * WIDTH + column) * LEAF + position % LEAF;
}

// Where a code's first chunk is. The tensor cores want bits 1-2 and 3-4 of a lane swapped.
__device__ inline int code_place(int index) {
    return (index & 1) | (index & 6) << 2 | (index & 24) >> 2;
}

__device__ inline long long code_index(const Sketch& sketch, int position) {
    return (position / LEAF * sketch.chunks * LEAF + code_place(position % LEAF)) * 8;
}

// What a float32 estimate of d^2 proves: near up to `inner`, far above `outer`, nothing between.
struct Band {
    double radius_sq;
    float inner, outer;

    template <class Exact>
    __device__ bool holds(float estimate, Exact exact) const {
        return estimate <= outer && (estimate <= inner || exact() <= radius_sq);
    }
};

// For a `radius_sq` that is about `radius` squared in the frame.
__device__ inline Band make_band(double radius_sq, float radius, float relative, float slack) {
    const float high = (radius + slack) * (1 + relative);
    const float low = fminf(radius, 1e18f) * (1 - relative) - slack;
    return {radius_sq, low > 0 ? low * low : -1.0f, high * high};
}

// One lane's query.
struct Probe {
    const Cloud &ours, &theirs;
    int position, slot, row;
    float spot[WIDTH], relative, slack;

    // A float that was clipped has an infinite length, or is infinitely far from one that has not.
    __device__ Probe(const Cloud& queries, const Cloud& targets, int leaf, unsigned members)
        : ours(queries),
          theirs(targets),
          position(leaf * LEAF + lane()),
          slot(lane_slot(queries, leaf, members)),
          row(queries.rows[slot]),
          relative(narrow(queries.frame.relative)),
          slack(narrow(queries.frame.floor)) {
        float norm = 0;
#pragma unroll
        for (int column = 0; column < WIDTH; ++column) {
            spot[column] = queries.shadows[shadow_index(position, column)];
            norm += spot[column] * spot[column];
        }
        const float rounding = narrow(queries.frame.rounding);
        if (rounding > 0)
            slack += rounding * (WIDE ? queries.sketch.lengths[2LL * row] : sqrtf(norm));
    }

    __device__ float radius(double radius_sq) const {
        return sqrtf(narrow(greater(radius_sq, 0.0) * ours.frame.scale * ours.frame.scale));
    }

    __device__ Band band(double radius_sq) const {
        return make_band(radius_sq, radius(radius_sq), relative, slack);
    }

    // Holds the band of whatever d^2 this is the estimate of, and has no bound.
    __device__ Band around(float estimate) const {
        return make_band(0, sqrtf(estimate), 3 * relative, 3 * slack);
    }

    __device__ double exact(int target) const {
        return squared_distance(ours.points, row, theirs.points, theirs.rows[target]);
    }
};

// Lays out the shadows of all slots: `source` in the frame, or as it is without a centre.
extern "C" __global__ void cast_shadows(Points source, const int* rows, long long n,
                                        const double* centre, double scale, float* shadows,
                                        unsigned* members) {
    const long long slot = thread_number();
    if (slot - lane() >= n) return;
#pragma unroll
    for (int column = 0; column < WIDTH; ++column) {
        float value = 0;
        if (slot < n && column < source.width)
            value = centre ? shadow(coordinate(source, rows[slot], column), centre[column], scale)
                           : source.narrow[rows[slot] * source.width + column];
        shadows[shadow_index((int)slot, column)] = value;
    }
    const unsigned mask = ballot(slot < n);
    if (lane() == 0) members[slot / LEAF] = mask;
}

// Copies what `whole` has by position, for `n` of its `slots`. NONE leaves a hole.
extern "C" __global__ void pack_leaves(Cloud whole, const int* slots, long long n, float* shadows,
                                       unsigned* members, int* codes, int* halves) {
    if (thread_number() - lane() >= n) return;
    const int position = (int)thread_number(), listed = position < n ? slots[position] : NONE;
    const int slot = listed == NONE ? 0 : listed;
#pragma unroll
    for (int column = 0; column < WIDTH; ++column)
        shadows[shadow_index(position, column)] = whole.shadows[shadow_index(slot, column)];
    const unsigned mask = ballot(listed != NONE);
    if (lane() == 0) members[position / LEAF] = mask;
    if (!WIDE) return;
    halves[position] = whole.sketch.halves[slot];
    const int4* from = (const int4*)(whole.sketch.codes + code_index(whole.sketch, slot));
    int4* to = (int4*)(codes + code_index(whole.sketch, position));
    for (int chunk = 0; chunk < whole.sketch.chunks; ++chunk, from += 2 * LEAF, to += 2 * LEAF)
        to[0] = from[0], to[1] = from[1];
}

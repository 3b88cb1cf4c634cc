// High-dimensional data: an int8 matrix product of quantized codes rules out most pairs of two
// leaves, and the rest are estimated in float32.

// A query's ball in the units of the boxes and of the codes.
struct ProjectedBall {
    float stretch, abs_error, per_step, code_error;
    int code_offset;

    __device__ explicit ProjectedBall(const Query& query) {
        const Projection& projection = query.query_set.projection;
        // A target's norm is at most d above the query's. 2^-16 covers the arithmetic below.
        const float rotation_error = to_float(projection.rotation_error);
        stretch = to_float(projection.scale) * (1 + rotation_error + 0x1p-16f);
        abs_error = 2 * rotation_error * projection.norms[2LL * query.row + 1] + 0x1p-50f;
        per_step = 1 / to_float(projection.code_step);
        code_error = projection.code_errors[query.slot] +
                     __int_as_float(*query.target_set.projection.max_code_error);
        code_offset = projection.code_offsets[query.position];
    }

    __device__ float radius(const Ball& ball) const {
        return sqrtf(ball.outer) * stretch + abs_error;
    }

    // The least (product + code offset of the target) of a pair within this radius.
    __device__ int min_product(float radius) const {
        const float steps = radius * per_step + code_error;
        return -code_offset - (int)fminf(steps * steps / 2, 0x1p30f) - 1;
    }
};

__device__ inline float add_square(float sum, float x, float y) { return sum + (x - y) * (x - y); }

// One of eight lanes' share of the float32 d^2 between two rows.
__device__ inline float partial_estimate(const float* x, const float* y, int width) {
    float sum = 0;
    if (x == y) return sum;
    if (((unsigned long long)x | (unsigned long long)y | 4 * width) % sizeof(float4) == 0) {
#pragma unroll 4
        for (int at = lane() % 8; at < width / 4; at += 8) {
            const float4 a = ((const float4*)x)[at], b = ((const float4*)y)[at];
            sum = add_square(add_square(sum, a.x, b.x), a.y, b.y);
            sum = add_square(add_square(sum, a.z, b.z), a.w, b.w);
        }
        return sum;
    }
#pragma unroll 2
    for (int at = lane() % 8; at < width; at += 8) sum = add_square(sum, x[at], y[at]);
    return sum;
}

// Sets the warp's table[lane][t] to the float32 d^2 from this lane's query to each target t of its
// `candidates`, of which the warp has `total`, at most FEW. The tile's `rows` must be set.
__device__ inline void estimate_pairs(const Query& query, unsigned candidates, int total) {
    Tile& tile = own_tile();
    const int width = (int)query.query_set.points.width;
    int size = 0;
    for (unsigned left = candidates, lanes; (lanes = ballot(left));
         left &= left - 1, size += __popc(lanes))
        if (left) tile.pairs[size + lanes_before(lanes)] = lane() * LEAF + first_bit(left);
    __syncwarp();
#pragma unroll 1
    for (int first = 0; first < total; first += 4) {
        const int pair = tile.pairs[lesser(first + lane() / 8, total - 1)];
        float sum = partial_estimate(
            query.query_set.projection.floats + (long long)tile.rows[0][pair / LEAF] * width,
            query.target_set.projection.floats + (long long)tile.rows[1][pair % LEAF] * width,
            width);
#pragma unroll
        for (int step = 4; step; step /= 2) sum += __shfl_xor_sync(FULL_MASK, sum, step);
        if (lane() % 8 == 0) tile.table[pair / LEAF][pair % LEAF] = sum;
    }
    __syncwarp();
}

// traversal.cuh describes the methods.
struct LeafFilter {
    const Query& query;
    const ProjectedBall projected;
    const int* codes;      // of the queries' leaf
    Fragment first_chunk;  // their first chunk; more would not fit in registers
    int min_products[4];

    __device__ explicit LeafFilter(const Query& query) : query(query), projected(query) {
        const Projection& projection = query.query_set.projection;
        codes = projection.codes + code_index(projection, query.position - lane());
        first_chunk.load(codes);
        own_tile().rows[0][lane()] = query.row;
    }

    __device__ float set_radius(const Ball& ball, bool active) {
        const float radius = projected.radius(ball);
        const int min_product = active ? projected.min_product(radius) : NONE;
#pragma unroll
        for (int i = 0; i < 4; ++i) min_products[i] = shuffle(min_product, query_of_row(i));
        return radius * radius;
    }

    __device__ unsigned find_candidates(int leaf, unsigned lanes, const Ball&, const QueryBounds&,
                                        unsigned&) const {
        COUNT_DISTANCES(LEAF);
        const Projection& projection = query.target_set.projection;
        const int chunks = (int)projection.chunks;
        const int* target_codes = projection.codes + (long long)leaf * chunks * CHUNK_WORDS;
        Products sums;
        start_sums(projection.code_offsets + leaf * LEAF, sums);
        Fragment own, other;
        other.load(target_codes);
        multiply(first_chunk, other, sums);
#pragma unroll 1
        for (int chunk = 1; chunk < chunks; ++chunk) {
            own.load(codes + chunk * CHUNK_WORDS), other.load(target_codes + chunk * CHUNK_WORDS);
            multiply(own, other, sums);
        }

        unsigned bits, candidates = 0;
        if (!find_survivors(sums, min_products, bits)) return 0;
        const int place = code_place(lane());
#pragma unroll
        for (int t = 0; t < 4; ++t)
            candidates |= (shuffle(bits, place % 8 * 4 + t) >> (place & 24) & 255) << 8 * t;
        return has(lanes, lane()) ? candidates : 0;
    }

    // Sums of squared differences, which unlike products keep their precision at any offset.
    __device__ int refine(int slot, const Ball& ball, unsigned& candidates,
                          unsigned& certain) const {
        Tile& tile = own_tile();
        const int total = warp_sum(__popc(candidates));
        if (total == 0) return 0;
        __syncwarp();
        tile.rows[1][lane()] = query.target_set.rows[slot];
        if (total > FEW)
            fill_table(
                query.query_set.projection.floats, query.target_set.projection.floats,
                (int)query.query_set.points.width, [](float x, int) { return x; },
                [](float x, float y) { return (x - y) * (x - y); });
        else estimate_pairs(query, candidates, total);
#pragma unroll 1
        for (unsigned left = candidates; left; left &= left - 1) {
            const float estimate = tile.table[lane()][first_bit(left)];
            if (estimate > ball.outer) candidates ^= left & -left;
            if (estimate <= ball.inner) certain |= left & -left;
        }
        return lesser(total, FEW);
    }

    __device__ float estimate(int, int query_lane, int target) const {
        return own_tile().table[query_lane][target];
    }
};

// High-dimensional data: an int8 matrix product of quantized codes rules out most pairs of two
// leaves, and the rest are estimated in float32.
//
// Lane 4g + t holds the products of the queries stored at g, 8 + g, 16 + g and 24 + g with targets
// 8t to 8t + 7, which is the output layout of mma.sync.

using Products = int[4][8];

#if __CUDA_ARCH__ >= 750
// Bytes 8t to 8t + 7 of four codes. Both sides have the same order of axes, so any will do.
struct Fragment {
    int2 words[4];

    __device__ void load(const int* chunk) {
#pragma unroll
        for (int i = 0; i < 4; ++i) words[i] = ((const int2*)chunk)[i * LEAF + lane()];
    }
};

__device__ inline void multiply(const Fragment& a, const Fragment& b, Products& sums) {
#pragma unroll
    for (int j = 0; j < 4; ++j) {
#if __CUDA_ARCH__ >= 800
#pragma unroll
        for (int i = 0; i < 4; i += 2)
            asm volatile(
                "mma.sync.aligned.m16n8k32.row.col.s32.s8.s8.s32 {%0,%1,%2,%3}, {%4,%5,%6,%7}, "
                "{%8,%9}, {%0,%1,%2,%3};"
                : "+r"(sums[i][2 * j]), "+r"(sums[i][2 * j + 1]), "+r"(sums[i + 1][2 * j]),
                  "+r"(sums[i + 1][2 * j + 1])
                : "r"(a.words[i].x), "r"(a.words[i + 1].x), "r"(a.words[i].y),
                  "r"(a.words[i + 1].y), "r"(b.words[j].x), "r"(b.words[j].y));
#else
#pragma unroll
        for (int i = 0; i < 8; ++i)
            asm volatile(
                "mma.sync.aligned.m8n8k16.row.col.s32.s8.s8.s32 {%0,%1}, {%2}, {%3}, {%0,%1};"
                : "+r"(sums[i % 4][2 * j]), "+r"(sums[i % 4][2 * j + 1])
                : "r"(i < 4 ? a.words[i % 4].x : a.words[i % 4].y),
                  "r"(i < 4 ? b.words[j].x : b.words[j].y));
#endif
    }
}
#else
// With no tensor cores, each lane reads all that its own products need.
struct Fragment {
    const int* words;

    __device__ void load(const int* chunk) { words = chunk; }
};

__device__ inline int add_products(int a, int b, int sum) {
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 610
    for (int shift = 0; shift < 32; shift += 8)
        sum += (signed char)(a >> shift) * (signed char)(b >> shift);
    return sum;
#else
    return __dp4a(a, b, sum);
#endif
}

__device__ inline void multiply(const Fragment& a, const Fragment& b, Products& sums) {
#pragma unroll 1
    for (int word = 0; word < 8; ++word) {
        int own[4];
#pragma unroll
        for (int i = 0; i < 4; ++i) own[i] = a.words[(8 * i + lane() / 4) * 8 + word];
#pragma unroll
        for (int j = 0; j < 8; ++j) {
            const int other = b.words[code_place(lane() % 4 * 8 + j) * 8 + word];
#pragma unroll
            for (int i = 0; i < 4; ++i) sums[i][j] = add_products(own[i], other, sums[i][j]);
        }
    }
}
#endif

// traversal.cuh describes the methods.
struct LeafFilter {
    const Query& query;
    const int* codes;      // of the queries' leaf
    Fragment first_chunk;  // their first chunk; more would not fit in registers
    int min_products[4];   // the least (product + code offset of the target) of a near pair
    float stretch, abs_error, per_step, code_error;
    int code_offset;

    __device__ explicit LeafFilter(const Query& query) : query(query) {
        const Projection& projection = query.query_set.projection;
        codes = projection.codes + code_index(projection, query.position - lane());
        first_chunk.load(codes);
        // A target's norm is at most d above the query's. 2^-16 covers the float32 arithmetic
        // below.
        const float rotation_error = to_float(projection.rotation_error);
        stretch = to_float(projection.scale) * (1 + rotation_error + 0x1p-16f);
        abs_error = 2 * rotation_error * projection.norms[2LL * query.row + 1] + 0x1p-50f;
        per_step = 1 / to_float(projection.code_step);
        code_error = projection.code_errors[query.slot] +
                     __int_as_float(*query.target_set.projection.max_code_error);
        code_offset = projection.code_offsets[query.position];
        own_tile().rows[0][lane()] = query.row;
    }

    __device__ float set_radius(const Ball& ball, bool active) {
        const float radius = sqrtf(ball.outer) * stretch + abs_error,
                    steps = radius * per_step + code_error;
        const int min_product =
            active ? -code_offset - (int)fminf(steps * steps / 2, 0x1p30f) - 1 : NONE;
#pragma unroll
        for (int i = 0; i < 4; ++i)
            min_products[i] = shuffle(min_product, code_place(8 * i + lane() / 4));
        return radius * radius;
    }

    __device__ unsigned find_candidates(int leaf, unsigned lanes, const Ball&, const QueryBounds&,
                                        unsigned&) const {
        COUNT_DISTANCES(LEAF);
        const Projection& projection = query.target_set.projection;
        const int chunks = (int)projection.chunks;
        const int* target_codes = projection.codes + (long long)leaf * chunks * 8 * LEAF;
        const int4* offsets = (const int4*)projection.code_offsets + (leaf * 8 + lane() % 4 * 2);
        const int4 a = offsets[0], b = offsets[1];
        const int starts[] = {a.x, a.y, a.z, a.w, b.x, b.y, b.z, b.w};
        Products sums;
#pragma unroll
        for (int at = 0; at < 32; ++at) sums[at / 8][at % 8] = starts[at % 8];
        Fragment own, other;
        other.load(target_codes);
        multiply(first_chunk, other, sums);
#pragma unroll 1
        for (int chunk = 1; chunk < chunks; ++chunk) {
            own.load(codes + chunk * 8 * LEAF), other.load(target_codes + chunk * 8 * LEAF);
            multiply(own, other, sums);
        }

        bool any_near[4];
#pragma unroll
        for (int i = 0; i < 4; ++i) {
            int most = sums[i][0];
#pragma unroll
            for (int j = 1; j < 8; ++j) most = max(most, sums[i][j]);
            any_near[i] = most >= min_products[i];
        }
        if (!ballot(any_near[0] | any_near[1] | any_near[2] | any_near[3])) return 0;
        unsigned bits = 0, candidates = 0;
#pragma unroll
        for (int i = 0; i < 4; ++i) {
            if (!any_near[i]) continue;
#pragma unroll
            for (int j = 0; j < 8; ++j)
                bits |= sums[i][j] >= min_products[i] ? 1u << (8 * i + j) : 0;
        }
        const int place = code_place(lane());
#pragma unroll
        for (int t = 0; t < 4; ++t)
            candidates |= (shuffle(bits, place % 8 * 4 + t) >> (place & 24) & 255) << 8 * t;
        return has(lanes, lane()) ? candidates : 0;
    }

    // Sums of squared differences, which unlike products keep their precision at any offset.
    __device__ void refine(int slot, const Ball& ball, unsigned& candidates,
                           unsigned& certain) const {
        Tile& tile = own_tile();
        const float* queries = query.query_set.projection.floats;
        const float* targets = query.target_set.projection.floats;
        const int width = (int)query.query_set.points.width, total = warp_sum(__popc(candidates));
        if (total == 0) return;
        __syncwarp();
        tile.rows[1][lane()] = query.target_set.rows[slot];
        if (total > FEW) {
            fill_table(
                queries, targets, width, [](float x, int) { return x; },
                [](float x, float y) { return (x - y) * (x - y); });
        } else {
            int size = 0;
            for (unsigned left = candidates, lanes; (lanes = ballot(left));
                 left &= left - 1, size += __popc(lanes))
                if (left)
                    tile.pairs[size + __popc(lanes & ((1u << lane()) - 1))] =
                        lane() * LEAF + first_bit(left);
            __syncwarp();
#pragma unroll 1
            for (int first = 0; first < total; first += 4) {  // eight lanes to a pair
                const int pair = tile.pairs[lesser(first + lane() / 8, total - 1)];
                const float* x = queries + (long long)tile.rows[0][pair / LEAF] * width;
                const float* y = targets + (long long)tile.rows[1][pair % LEAF] * width;
                float sum = 0;
#pragma unroll 2
                for (int column = x == y ? width : lane() % 8; column < width; column += 8)
                    sum += (x[column] - y[column]) * (x[column] - y[column]);
#pragma unroll
                for (int step = 4; step; step /= 2) sum += __shfl_xor_sync(FULL_MASK, sum, step);
                if (lane() % 8 == 0) tile.table[pair / LEAF][pair % LEAF] = sum;
            }
            __syncwarp();
        }
#pragma unroll 1
        for (unsigned left = candidates; left; left &= left - 1) {
            const float estimate = tile.table[lane()][first_bit(left)];
            if (estimate > ball.outer) candidates ^= left & -left;
            if (estimate <= ball.inner) certain |= left & -left;
        }
    }

    __device__ float estimate(int, int query_lane, int target) const {
        return own_tile().table[query_lane][target];
    }
};

// Many dimensions: an integer product of codes sifts a leaf, and float32 measures what is left.
//
// Lane 4g + t holds the products of the queries at places g, 8 + g, 16 + g and 24 + g with targets
// 8t to 8t + 7, which is how mma.sync leaves them.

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
        int ours[4];
#pragma unroll
        for (int i = 0; i < 4; ++i) ours[i] = a.words[(8 * i + lane() / 4) * 8 + word];
#pragma unroll
        for (int j = 0; j < 8; ++j) {
            const int theirs = b.words[code_place(lane() % 4 * 8 + j) * 8 + word];
#pragma unroll
            for (int i = 0; i < 4; ++i) sums[i][j] = add_products(ours[i], theirs, sums[i][j]);
        }
    }
}
#endif

// How a warp's queries meet a leaf. walk.cuh says what each method is for.
struct Screen {
    const Probe& probe;
    const int* codes;  // of the queries' leaf
    Fragment held;     // their first chunk; registers have no room for more
    int floors[4];     // the least product, less half the target's norm, that a near pair can have
    float stretch, slack, per_step, rounding;
    int half;

    __device__ explicit Screen(const Probe& probe) : probe(probe) {
        const Sketch& sketch = probe.ours.sketch;
        codes = sketch.codes + code_index(sketch, probe.position - lane());
        held.load(codes);
        // The target is at most d longer than the query. 2^-16 is for float32 in what follows.
        const float turn = narrow(sketch.turn);
        stretch = narrow(sketch.units) * (1 + turn + 0x1p-16f);
        slack = 2 * turn * sketch.lengths[2LL * probe.row + 1] + 0x1p-50f;
        per_step = 1 / narrow(sketch.step);
        rounding = sketch.errors[probe.slot] + __int_as_float(*probe.theirs.sketch.worst);
        half = sketch.halves[probe.position];
        own_tile().rows[0][lane()] = probe.row;
    }

    __device__ float aim(const Band& band, bool live) {
        const float radius = sqrtf(band.outer) * stretch + slack,
                    steps = radius * per_step + rounding;
        const int floor = live ? -half - (int)fminf(steps * steps / 2, 0x1p30f) - 1 : NONE;
#pragma unroll
        for (int i = 0; i < 4; ++i) floors[i] = from_lane(floor, code_place(8 * i + lane() / 4));
        return radius * radius;
    }

    __device__ unsigned sift(int leaf, unsigned lanes, const Band&, const Horizon&,
                             unsigned&) const {
        COUNT_DISTANCES(LEAF);
        const Sketch& sketch = probe.theirs.sketch;
        const int chunks = (int)sketch.chunks;
        const int* theirs = sketch.codes + (long long)leaf * chunks * 8 * LEAF;
        const int4* halves = (const int4*)sketch.halves + (leaf * 8 + lane() % 4 * 2);
        const int4 a = halves[0], b = halves[1];
        const int starts[] = {a.x, a.y, a.z, a.w, b.x, b.y, b.z, b.w};
        Products sums;
#pragma unroll
        for (int at = 0; at < 32; ++at) sums[at / 8][at % 8] = starts[at % 8];
        Fragment ours, other;
        other.load(theirs);
        multiply(held, other, sums);
#pragma unroll 1
        for (int chunk = 1; chunk < chunks; ++chunk) {
            ours.load(codes + chunk * 8 * LEAF), other.load(theirs + chunk * 8 * LEAF);
            multiply(ours, other, sums);
        }

        bool hits[4];
#pragma unroll
        for (int i = 0; i < 4; ++i) {
            int most = sums[i][0];
#pragma unroll
            for (int j = 1; j < 8; ++j) most = max(most, sums[i][j]);
            hits[i] = most >= floors[i];
        }
        if (!ballot(hits[0] | hits[1] | hits[2] | hits[3])) return 0;
        unsigned bits = 0, maybe = 0;
#pragma unroll
        for (int i = 0; i < 4; ++i) {
            if (!hits[i]) continue;
#pragma unroll
            for (int j = 0; j < 8; ++j) bits |= sums[i][j] >= floors[i] ? 1u << (8 * i + j) : 0;
        }
        const int place = code_place(lane());
#pragma unroll
        for (int t = 0; t < 4; ++t)
            maybe |= (from_lane(bits, place % 8 * 4 + t) >> (place & 24) & 255) << 8 * t;
        return has(lanes, lane()) ? maybe : 0;
    }

    // Sums of squared differences, which unlike products keep their precision at any offset.
    __device__ void measure(int slot, const Band& band, unsigned& maybe, unsigned& sure) const {
        Tile& tile = own_tile();
        const float *ours = probe.ours.sketch.floats, *theirs = probe.theirs.sketch.floats;
        const int width = (int)probe.ours.points.width, total = warp_sum(__popc(maybe));
        if (total == 0) return;
        __syncwarp();
        tile.rows[1][lane()] = probe.theirs.rows[slot];
        if (total > FEW) {
            fill_table(
                ours, theirs, width, [](float x, int) { return x; },
                [](float x, float y) { return (x - y) * (x - y); });
        } else {
            int size = 0;
            for (unsigned left = maybe, lanes; (lanes = ballot(left));
                 left &= left - 1, size += __popc(lanes))
                if (left)
                    tile.pairs[size + __popc(lanes & ((1u << lane()) - 1))] =
                        lane() * LEAF + first_bit(left);
            __syncwarp();
#pragma unroll 1
            for (int first = 0; first < total; first += 4) {  // eight lanes to a pair
                const int pair = tile.pairs[lesser(first + lane() / 8, total - 1)];
                const float* x = ours + (long long)tile.rows[0][pair / LEAF] * width;
                const float* y = theirs + (long long)tile.rows[1][pair % LEAF] * width;
                float sum = 0;
#pragma unroll 2
                for (int column = x == y ? width : lane() % 8; column < width; column += 8)
                    sum += (x[column] - y[column]) * (x[column] - y[column]);
#pragma unroll
                for (int step = 4; step; step /= 2) sum += __shfl_xor_sync(ALL, sum, step);
                if (lane() % 8 == 0) tile.table[pair / LEAF][pair % LEAF] = sum;
            }
            __syncwarp();
        }
#pragma unroll 1
        for (unsigned left = maybe; left; left &= left - 1) {
            const float estimate = tile.table[lane()][first_bit(left)];
            if (estimate > band.outer) maybe ^= left & -left;
            if (estimate <= band.inner) sure |= left & -left;
        }
    }

    __device__ float estimate(int, int query, int target) const {
        return own_tile().table[query][target];
    }
};

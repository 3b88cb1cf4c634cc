// Few dimensions: a leaf is measured in float32.

constexpr int THREADS = 128;
constexpr int BLOCKS = WIDTH <= 3 ? 5 : 4;  // to fit on a multiprocessor, which caps the registers

struct alignas(16) Asker {
    float inner, outer, spot[WIDTH];
};

__shared__ Asker askers[THREADS];

// How a warp's queries meet a leaf. walk.cuh says what each method is for.
struct Screen {
    const Probe& probe;

    __device__ static Asker& asker(int query) { return askers[threadIdx.x / LEAF * LEAF + query]; }

    __device__ explicit Screen(const Probe& probe) : probe(probe) {
#pragma unroll
        for (int column = 0; column < WIDTH; ++column)
            asker(lane()).spot[column] = probe.spot[column];
    }

    __device__ float aim(const Band& band, bool) {
        __syncwarp();
        asker(lane()).inner = band.inner, asker(lane()).outer = band.outer;
        __syncwarp();
        return band.outer;
    }

    __device__ static float between(const float (&query)[WIDTH], const float (&target)[WIDTH]) {
        COUNT_DISTANCES(1);
        float sum = 0;
#pragma unroll
        for (int column = 0; column < WIDTH; ++column) {
            const float step = query[column] - target[column];
            sum += step * step;
        }
        return sum;
    }

    __device__ void load(int position, float (&target)[WIDTH]) const {
#pragma unroll
        for (int column = 0; column < WIDTH; ++column)
            target[column] = probe.theirs.shadows[shadow_index(position, column)];
    }

    // Only some queries touch the leaf's box, and only some targets the queries'. The lanes take
    // one side all at once, and the smaller side goes by one at a time.
    __device__ unsigned sift(int leaf, unsigned lanes, const Band& band, const Horizon& horizon,
                             unsigned& sure) const {
        float target[WIDTH];
        load(leaf * LEAF + lane(), target);
        const float gap =
            horizon.box.gap([&](int column) { return float2{target[column], target[column]}; });
        unsigned maybe = 0, targets = ballot(horizon.sees(gap)) & probe.theirs.members[leaf];
        if (__popc(targets) <= __popc(lanes)) {
#pragma unroll 1
            while (targets) {
                const int next = 31 - __clz(targets);
                targets ^= 1u << next;
                float spot[WIDTH];
#pragma unroll
                for (int column = 0; column < WIDTH; ++column)
                    spot[column] = from_lane(target[column], next);
                const float estimate = between(probe.spot, spot);
                if (estimate <= band.outer) maybe |= 1u << next;
                if (estimate <= band.inner) sure |= 1u << next;
            }
            return has(lanes, lane()) ? maybe : 0;
        }
#pragma unroll 1
        while (lanes) {
            const int query = 31 - __clz(lanes);
            lanes ^= 1u << query;
            const Asker asking = asker(query);
            const float estimate = between(asking.spot, target);
            const unsigned outer = ballot(estimate <= asking.outer),
                           inner = ballot(estimate <= asking.inner);
            if (query == lane()) maybe = outer, sure = inner;
        }
        return maybe;
    }

    __device__ void measure(int, const Band&, unsigned&, unsigned&) const {}

    __device__ float estimate(int leaf, int query, int target) const {
        float spot[WIDTH];
        load(leaf * LEAF + target, spot);
        return between(asker(query).spot, spot);
    }
};

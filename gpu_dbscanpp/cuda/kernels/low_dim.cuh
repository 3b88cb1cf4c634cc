// Low-dimensional data: the distances from queries to a leaf are estimated directly, in float32.

constexpr int THREADS = 128;
constexpr int BLOCKS = DIMS <= 3 ? 5 : 4;  // to fit on a multiprocessor, which caps the registers

struct alignas(16) SharedQuery {
    float inner, outer, coords[DIMS];
};

__shared__ SharedQuery shared_queries[THREADS];

// traversal.cuh describes the methods.
struct LeafFilter {
    const Query& query;

    __device__ static SharedQuery& shared_query(int query_lane) {
        return shared_queries[threadIdx.x / LEAF * LEAF + query_lane];
    }

    __device__ explicit LeafFilter(const Query& query) : query(query) {
#pragma unroll
        for (int column = 0; column < DIMS; ++column)
            shared_query(lane()).coords[column] = query.coords[column];
    }

    __device__ float set_radius(const Ball& ball, bool) {
        __syncwarp();
        shared_query(lane()).inner = ball.inner, shared_query(lane()).outer = ball.outer;
        __syncwarp();
        return ball.outer;
    }

    __device__ static float dist_sq(const float (&point)[DIMS], const float (&target)[DIMS]) {
        COUNT_DISTANCES(1);
        float sum = 0;
#pragma unroll
        for (int column = 0; column < DIMS; ++column) {
            const float step = point[column] - target[column];
            sum += step * step;
        }
        return sum;
    }

    __device__ void load(int position, float (&target)[DIMS]) const {
#pragma unroll
        for (int column = 0; column < DIMS; ++column)
            target[column] = query.target_set.coords[coord_index(position, column)];
    }

    // Only some queries (`lanes`) touch the leaf's box, and only some targets touch the queries'
    // box. The warp loops over the smaller of the two sets, with one lane for each point of the
    // other.
    __device__ unsigned find_candidates(int leaf, unsigned lanes, const Ball& ball,
                                        const QueryBounds& bounds, unsigned& certain) const {
        float target[DIMS];
        load(leaf * LEAF + lane(), target);
        const float box_dist_sq =
            bounds.box.dist_sq([&](int column) { return float2{target[column], target[column]}; });
        unsigned candidates = 0,
                 targets = ballot(bounds.overlaps(box_dist_sq)) & query.target_set.members[leaf];
        if (__popc(targets) <= __popc(lanes)) {
#pragma unroll 1
            while (targets) {
                const int next = 31 - __clz(targets);
                targets ^= 1u << next;
                float coords[DIMS];
#pragma unroll
                for (int column = 0; column < DIMS; ++column)
                    coords[column] = shuffle(target[column], next);
                const float estimate = dist_sq(query.coords, coords);
                if (estimate <= ball.outer) candidates |= 1u << next;
                if (estimate <= ball.inner) certain |= 1u << next;
            }
            return has(lanes, lane()) ? candidates : 0;
        }
#pragma unroll 1
        while (lanes) {
            const int query_lane = 31 - __clz(lanes);
            lanes ^= 1u << query_lane;
            const SharedQuery other = shared_query(query_lane);
            const float estimate = dist_sq(other.coords, target);
            const unsigned outer = ballot(estimate <= other.outer),
                           inner = ballot(estimate <= other.inner);
            if (query_lane == lane()) candidates = outer, certain = inner;
        }
        return candidates;
    }

    __device__ int refine(int, const Ball&, unsigned&, unsigned&) const { return 0; }

    __device__ float estimate(int leaf, int query_lane, int target) const {
        float point[DIMS];
        load(leaf * LEAF + target, point);
        return dist_sq(shared_query(query_lane).coords, point);
    }
};

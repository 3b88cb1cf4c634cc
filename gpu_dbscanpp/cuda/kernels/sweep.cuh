// What the steps of a sweep share. A sweep compares high-dimensional queries with every target:
//
//   1. the stage's kernel writes each query's threshold                         (survivors.cuh)
//   2. the product kernel puts the pairs that pass their threshold in a queue   (product.cu)
//   3. the stage's kernel measures those survivors, and takes the near ones     (survivors.cuh)

enum SweepStep { NO_SWEEP, WRITE_THRESHOLDS, TAKE_SURVIVORS };

// The queue is a list of buckets, each of 32 pairs (query's position, target's position) and padded
// with NONE. Two leaves with more survivors get a "dense" bucket: (~query leaf, target leaf).
// The queue is full once more buckets, or more dense ones, have been asked for than it takes.
struct Sweep {
    // If not 0, the queries are the targets and have one radius. Each pair is then taken once, for
    // both of its rows, and matters if either is active.
    long long symmetric;
    int* min_products;    // by position: see `ProjectedBall`
    float* box_limits;    // by leaf: the largest d^2 to a box that can matter
    unsigned* active;     // by leaf: the queries that need more neighbours
    int* query_sets;      // by leaf: a root that all its rows have in the union-find, or -1
    int* buckets;         // (bucket, pair, query or target)
    long long capacity;   // in buckets
    long long max_dense;  // of those, the most that stand for two whole leaves
    int* counts;          // the buckets asked for; the active queries; the dense buckets asked for
};

__device__ inline int2* bucket_at(const Sweep& sweep, int index) {
    return (int2*)sweep.buckets + (long long)index * LEAF;
}

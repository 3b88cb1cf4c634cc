// What the steps of a sweep share. A sweep compares high-dimensional queries with every target:
//
//   1. the stage's kernel writes each query's threshold                         (survivors.cuh)
//   2. the product kernel puts the pairs that pass their threshold in a queue   (product.cu)
//   3. the stage's kernel measures those survivors, and takes the near ones     (survivors.cuh)

enum SweepStep { NO_SWEEP, WRITE_THRESHOLDS, TAKE_SURVIVORS };

// What a pair must pass, besides being near. Either part may be empty. It is symmetric.
struct PairTest {
    // (row, key): each key of the two rows, such as a group or a time, differs by at most its reach.
    const double* query_keys;
    const double* target_keys;
    const double* reaches;
    long long n_keys;
    // (row, p): the cells of each row, padded with -1. Two different rows pass only in the lowest
    // cell that they share. Queries and targets then have the same rows.
    const int* table;
    long long p;
    const int* cells;  // by leaf of queries: the cell that it is a part of
};

// Whether the query passes with the target in this slot.
__device__ inline bool passes(const PairTest& test, const Query& query, int target) {
    if (!test.n_keys && !test.table) return true;
    const int row = query.target_set.rows[target], p = (int)test.p;
#pragma unroll 1
    for (int key = 0; key < (int)test.n_keys; ++key) {
        const double ours = test.query_keys[query.row * test.n_keys + key];
        if (fabs(ours - test.target_keys[row * test.n_keys + key]) > test.reaches[key]) return false;
    }
    if (!test.table) return true;
    const unsigned cell = test.cells[query.position / LEAF];
    const int *ours = test.table + (long long)query.row * p, *theirs = test.table + (long long)row * p;
    bool lowest = row != query.row;
#pragma unroll 1
    for (int a = 0; a < p && lowest; ++a) {
        const unsigned other = ours[a];  // the padding is then above every cell
#pragma unroll 1
        for (int b = 0; b < p && other < cell; ++b) lowest &= other != (unsigned)theirs[b];
    }
    return lowest;
}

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
    PairTest test;
};

__device__ inline int2* bucket_at(const Sweep& sweep, int index) {
    return (int2*)sweep.buckets + (long long)index * LEAF;
}

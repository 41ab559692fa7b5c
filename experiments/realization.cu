// One whole realization of GEC on a torus for each block, in shared memory. cuda_peer.py defines the capitals.
//
// A pair can conflict only within twice its longer mark and the kernel's tail, so the node with that mark looks for
// the other. It tosses a coin for the pair, which has the same law as one coin under the product over all rivals.

#define CELL (SIDE / CELLS)
#define WORDS ((ITEMS + 31) / 32)
// Deletions less likely than exp(-12) are skipped.
#define TAIL (12.0f / DECAY)
#define EACH(i, n) for (int i = threadIdx.x; i < (n); i += blockDim.x)

enum Stream { POSITIONS, MARKS, COINS, USERS };

// Four uniforms in (0, 1) by Philox 4x32-10.
__device__ float4 uniforms(unsigned seed, unsigned a, unsigned b, unsigned c, unsigned d) {
    unsigned k0 = seed, k1 = blockIdx.x;
    for (int round = 0; round < 10; round++) {
        unsigned long long p = 0xD2511F53ull * a, q = 0xCD9E8D57ull * c;
        a = (unsigned)(q >> 32) ^ b ^ k0, b = (unsigned)q, c = (unsigned)(p >> 32) ^ d ^ k1, d = (unsigned)p;
        k0 += 0x9E3779B9u, k1 += 0xBB67AE85u;
    }
    const float unit = 1.0f / 8388608;
    return make_float4(((a >> 9) + .5f) * unit, ((b >> 9) + .5f) * unit, ((c >> 9) + .5f) * unit, ((d >> 9) + .5f) * unit);
}

// A gamma mark by Marsaglia and Tsang's method, which needs a shape of at least 1, and a weight.
__device__ float2 mark_and_weight(unsigned seed, int node, int item) {
    const float d = MARK_MEAN / MARK_SCALE - 1.0f / 3, c = rsqrtf(9 * d);
    for (int attempt = 0;; attempt++) {
        float4 u = uniforms(seed, MARKS, node, item, attempt);
        float z = sqrtf(-2 * logf(u.x)) * cosf(6.2831853f * u.y), root = 1 + c * z, v = root * root * root;
        if (root > 0 && logf(u.z) < z * z / 2 + d - d * v + d * logf(v)) return make_float2(MARK_SCALE * d * v, u.w);
    }
}

__device__ int cell_of(float x) { return min((int)(x / CELL), CELLS - 1); }

// visit(node, squared distance) for each node within the radius. Nodes are sorted by cell, row after row.
template <typename Visit>
__device__ void near(float2 here, float radius, const float2* position, const int* first, Visit visit) {
    int left = (int)floorf((here.x - radius) / CELL), columns = (int)floorf((here.x + radius) / CELL) - left + 1;
    int bottom = (int)floorf((here.y - radius) / CELL), rows = (int)floorf((here.y + radius) / CELL) - bottom + 1;
    columns = min(columns, CELLS), rows = min(rows, CELLS), left = (left % CELLS + CELLS) % CELLS;
    for (int step = 0; step < rows; step++) {
        const int* row = first + ((bottom + step) % CELLS + CELLS) % CELLS * CELLS;
        int end = row[CELLS], length = end - row[0], right = left + columns;
        int stop = right > CELLS ? row[right - CELLS] + length : row[right];
        for (int k = row[left]; k < stop; k++) {
            int node = k < end ? k : k - length;
            float dx = fabsf(position[node].x - here.x), dy = fabsf(position[node].y - here.y);
            dx = fminf(dx, SIDE - dx), dy = fminf(dy, SIDE - dy);
            if (dx * dx + dy * dy <= radius * radius) visit(node, dx * dx + dy * dy);
        }
    }
}

extern "C" __global__ void realization(unsigned seed, const int* counts, const float* popularity, float* hit) {
    __shared__ float2 position[MOST_NODES], drawn[MOST_NODES];
    __shared__ unsigned deleted[MOST_NODES][WORDS];
    __shared__ int first[CELLS * CELLS + 2];
    const int nodes = counts[blockIdx.x];

    // A counting sort. Each cell's count lies two places on, so that filling the cells leaves their starts.
    EACH(cell, CELLS * CELLS + 2) first[cell] = 0;
    __syncthreads();
    EACH(node, nodes) {
        float4 u = uniforms(seed, POSITIONS, node, 0, 0);
        drawn[node] = make_float2(u.x * SIDE, u.y * SIDE);
        atomicAdd(&first[cell_of(drawn[node].y) * CELLS + cell_of(drawn[node].x) + 2], 1);
        for (int word = 0; word < WORDS; word++) deleted[node][word] = 0;
    }
    __syncthreads();
    if (threadIdx.x == 0)
        for (int cell = 2; cell < CELLS * CELLS + 2; cell++) first[cell] += first[cell - 1];
    __syncthreads();
    EACH(node, nodes)
        position[atomicAdd(&first[cell_of(drawn[node].y) * CELLS + cell_of(drawn[node].x) + 1], 1)] = drawn[node];
    __syncthreads();

    for (int item = 0; item < ITEMS; item++) {
        EACH(node, nodes) drawn[node] = mark_and_weight(seed, node, item);
        __syncthreads();
        EACH(node, nodes) {
            const float2 own = drawn[node];
            near(position[node], 2 * own.x + TAIL, position, first, [&](int other, float squared) {
                const float2 theirs = drawn[other];
                if (theirs.x > own.x || (theirs.x == own.x && other >= node)) return;
                float gap = sqrtf(squared) - own.x - theirs.x;
                if (gap <= 0 || (gap < TAIL && uniforms(seed, COINS, node, other, item).x < expf(-DECAY * gap)))
                    atomicOr(&deleted[own.y > theirs.y ? node : other][item / 32], 1u << item % 32);
            });
        }
        __syncthreads();
    }

    // One user in each cell of a grid.
    float sum = 0;
    EACH(user, USERS_ACROSS * USERS_ACROSS) {
        float4 u = uniforms(seed, USERS, user, 0, 0);
        const float width = SIDE / USERS_ACROSS;
        float2 here = make_float2((user % USERS_ACROSS + u.x) * width, (user / USERS_ACROSS + u.y) * width);
        unsigned found[WORDS] = {};
        near(here, RANGE, position, first, [&](int node, float) {
            for (int word = 0; word < WORDS; word++) found[word] |= ~deleted[node][word];
        });
#pragma unroll
        for (int item = 0; item < ITEMS; item++) sum += found[item / 32] >> item % 32 & 1 ? popularity[item] : 0;
    }
    atomicAdd(&hit[blockIdx.x], sum / (USERS_ACROSS * USERS_ACROSS));
}

// The random numbers of one draw. Each is a pure function of the seed, the draw and its slot.

typedef unsigned int uint;
typedef unsigned long long u64;

// Python's names for these constants.
#define inf __int_as_float(0x7f800000)
#define nan __int_as_float(0x7fffffff)

// Philox4x32-10, of Salmon, Moraes, Dror and Shaw (2011).
static __device__ __forceinline__ uint4 philox(u64 key, u64 draw, uint slot, uint attempt) {
  uint4 c = {uint(draw), uint(draw >> 32), slot, attempt};
  uint k0 = uint(key), k1 = uint(key >> 32);
#pragma unroll
  for (int pass = 0; pass < 10; pass++, k0 += 0x9E3779B9, k1 += 0xBB67AE85) {
    const u64 a = u64(c.x) * 0xD2511F53u, b = u64(c.z) * 0xCD9E8D57u;
    c = {uint(b >> 32) ^ c.y ^ k0, uint(b), uint(a >> 32) ^ c.w ^ k1, uint(a)};
  }
  return c;
}

// The middle of a word's interval.
static __device__ __forceinline__ float to_uniform(uint word) {
  return float(word) * 0x1p-32f + 0x1p-33f;
}

// Both tails keep the word's full resolution.
static __device__ __forceinline__ float to_normal(uint word) {
  const float lower = normcdfinvf(to_uniform(word ^ uint(int(word) >> 31)));
  return int(word) < 0 ? -lower : lower;
}

// These two are calls, so that a program with dozens of them stays short.
static __device__ __noinline__ float draw_normal(u64 seed, u64 draw, uint slot) {
  return to_normal(philox(seed, draw, slot, 0).x);
}

// The rejection method of Marsaglia and Tsang (2000).
static __device__ __noinline__ float draw_gamma(u64 seed, u64 draw, uint slot, float shape) {
  const float d = shape + (shape < 1.0f ? 2.0f / 3.0f : -1.0f / 3.0f), c = 1.0f / sqrtf(9.0f * d);
  for (uint attempt = 0;; attempt++) {
    const uint4 words = philox(seed, draw, slot, attempt);
    const float z = to_normal(words.x), t = c * z;
    // This is (1 + t)^3 - 1, in a form that keeps its digits when the shape is large.
    const float rise = t * (3.0f + t * (3.0f + t));
    if (t <= -1.0f || logf(to_uniform(words.y)) >= 0.5f * z * z + d * (3.0f * log1pf(t) - rise))
      continue;
    const float value = d * (1.0f + t) * (1.0f + t) * (1.0f + t);
    return shape < 1.0f ? value * powf(to_uniform(words.z), 1.0f / shape) : value;
  }
}

struct Random {
  // For each axis and each byte of an index, the XOR of the Sobol directions that its bits pick.
  const uint* tables;
  // Six words for each scramble and axis. With none, points are independent normals.
  const uint2* keys;
  u64 seed, draw;
  int net_bits, dimension;

  __device__ float normal(uint slot) const { return draw_normal(seed, draw, slot); }

  __device__ float gamma(uint slot, float shape) const {
    return draw_gamma(seed, draw, slot, shape);
  }

  // It has the bits of `kernels.scrambled_normals`, which explains them.
  __device__ __forceinline__ float point(uint axis) const {
    if (!keys) return normal(axis);
    const uint index = uint(draw & ((u64(1) << net_bits) - 1));
    const uint within = net_bits ? uint(0xffffffffull >> net_bits) : 0;
    const uint* table = tables + 1024 * axis;
    const uint2* key = keys + 3 * ((draw >> net_bits) * dimension + axis);
    const uint2 a = key[0], b = key[1], c = key[2];
    uint x = table[index & 255] ^ table[256 + (index >> 8 & 255)];
    x ^= table[512 + (index >> 16 & 255)] ^ table[768 + (index >> 24)];
    x = (x + a.x) * (a.y | 1);
    x ^= x * (b.x << 1);
    x = (x + b.y) * (c.x | 1);
    x = __brev(x ^ x * (c.y << 1));
    const uint moved = x + (x & within) + (a.y & within & 1) - ((within + 1) >> 1);
    return to_normal(moved ^ uint(int((x ^ moved) & ~(x ^ x << 1)) >> 31));
  }
};

// Kernels that test the emulator: broken ones, and sound ones whose answers the host knows.
#include <cstdint>

__device__ int flag;

__global__ void fill(int* values, int count) {
  const int i = blockIdx.x * blockDim.x + threadIdx.x;
  if (i < count) {
    values[i] = i;
  }
}

__global__ void overrun_shared(int* values, int count) {
  __shared__ int first[64];
  __shared__ int second[64];
  first[threadIdx.x] = second[threadIdx.x] = threadIdx.x;
  __syncthreads();
  values[threadIdx.x] = first[count] + second[count - 1];
}

__global__ void overrun_local(int* values, int count) {
  int own[64];
  for (int k = 0; k < 64; ++k) {
    own[k] = values[k];
  }
  values[threadIdx.x] = own[count];
}

__global__ void misalign(int* values, int /*count*/) {
  *reinterpret_cast<int64_t*>(values + 1) = 0;
}

__global__ void use_unknown_instruction(int* /*values*/, int /*count*/) { asm("pmevent 1;"); }

__global__ void use_unknown_modifier(int* values, int count) {
  asm("add.sat.s32 %0, %1, %1;" : "=r"(*values) : "r"(count));
}

// Half of a warp waits at the barrier for the other half, which waits in the shuffle.
__global__ void wait_apart(int* values, int /*count*/) {
  if (threadIdx.x % 32 < 16) {
    __syncthreads();
  } else {
    values[threadIdx.x] = __shfl_sync(~0U, threadIdx.x, 0);
  }
  __syncwarp();
}

__global__ void wait_for_ever(int* /*values*/, int /*count*/) {
  while (threadIdx.x == 0 && *static_cast<volatile int*>(&flag) == 0) {
  }
}

// Sound, though the lanes of one warp wait for each other.
__global__ void count_under_lock(int* values, int /*count*/) {
  if (threadIdx.x % 16 != 0) {
    return;
  }
  while (atomicCAS(values + 1, 0, 1) != 0) {
  }
  ++*static_cast<volatile int*>(values);
  __threadfence();
  atomicExch(values + 1, 0);
}

__global__ void count_without_lock(int* values, int /*count*/) {
  if (threadIdx.x % 16 == 0) {
    ++*static_cast<volatile int*>(values);
  }
}

__global__ void take_tickets(int* values, int /*count*/) {
  values[1 + atomicAdd(values, 1)] = threadIdx.x;
}

// Thread t goes round t times, with two float64 instructions a round.
__global__ void work_by_index(int* values, int count) {
  double x = count;
#pragma unroll 1
  for (unsigned round = 0; round < threadIdx.x; ++round) {
    x = x * x + 0.5;
  }
  values[threadIdx.x] = __double2hiint(x);
}

__global__ void exchange(int* values, int /*count*/) {
  extern __shared__ int mirror[];
  const int t = threadIdx.x;
  const int own = values[t];
  mirror[63 - t] = own;
  const int odd = __syncthreads_count(own & 1);
  const int results[] = {mirror[t],
                         odd,
                         __shfl_up_sync(~0U, own, 3),
                         __shfl_down_sync(~0U, own, 3, 8),
                         __shfl_xor_sync(~0U, own, 5),
                         __shfl_sync(0xffffU << (t & 16), own, 2, 16),
                         static_cast<int>(__ballot_sync(~0U, own & 1)),
                         static_cast<int>(__match_any_sync(~0U, own & 3))};
  for (const int result : results) {
    values += 64;
    values[t] = result;
  }
}

inline constexpr int kResults = 24;

__host__ __device__ __noinline__ double through_a_call(double x, int64_t k) {
  switch (k & 7) {
    case 0:
      return exp(x);
    case 1:
      return log(fabs(x));
    case 2:
      return sin(x * 1e6);
    case 3:
      return pow(fabs(x), 1.7);
    case 4:
      return log1p(fabs(x));
    case 5:
      return cbrt(x);
    case 6:
      return erf(x);
    default:
      return fmod(x, 0.37);
  }
}

// All results but the last three are exact, so that host and device must agree on every bit.
__host__ __device__ void calculate(double x, int64_t k, double* results) {
  const auto low = static_cast<int32_t>(k);
  const auto bits = static_cast<uint64_t>(k);
  const auto narrow = static_cast<float>(x);
  const auto product = static_cast<__int128>(k) * (k | 1) + k;
  const double all[kResults] = {x * x + x,
                                1 / x,
                                sqrt(fabs(x)),
                                rint(x * 4) + floor(x) + ceil(x * 2) + trunc(x * 3),
                                fmin(x, 0.5) + fmax(x, -0.5),
                                fma(x, x, -1.0),
                                copysign(2.0, x),
                                narrow / (narrow + 3),
                                double(int(x * 1000)),
                                double(float(k)),
                                double(bits),
                                double(k / (low | 1)),
                                double(low % 1000 + bits % 977),
                                double(low >> (k & 31)),
                                double(bits << (k & 63) >> 40),
                                double(int8_t(k) * uint16_t(k >> 8)),
                                double(int64_t(product >> 64)),
                                double(uint32_t(low) << 7 | uint32_t(low) >> 25),
                                double(abs(low / 2) + (bits < 1ULL << 63)),
                                double(!(x < 0.1) + 2 * (sqrt(x) != sqrt(x))),
                                ldexp(x, low & 15),
                                through_a_call(x, k),
                                exp(-x * x),
                                expf(narrow)};
  for (int n = 0; n < kResults; ++n) {
    results[n] = all[n];
  }
}

__global__ void calculate_all(const double* x, const int64_t* k, double* results) {
  const int i = blockIdx.x * blockDim.x + threadIdx.x;
  calculate(x[i], k[i], results + i * kResults);
}

__global__ void round_both_ways(const double* x, float* results) {
  results[2 * threadIdx.x] = __double2float_rd(x[threadIdx.x]);
  results[2 * threadIdx.x + 1] = __double2float_ru(x[threadIdx.x]);
}

#define EXPORT(kernel)                                                                      \
  extern "C" int launch_##kernel(int* values, int count, int blocks, cudaStream_t stream) { \
    kernel<<<blocks, 64, 64 * sizeof(int), stream>>>(values, count);                        \
    return cudaGetLastError();                                                              \
  }

EXPORT(fill)
EXPORT(overrun_shared)
EXPORT(overrun_local)
EXPORT(misalign)
EXPORT(use_unknown_instruction)
EXPORT(use_unknown_modifier)
EXPORT(wait_apart)
EXPORT(wait_for_ever)
EXPORT(count_under_lock)
EXPORT(count_without_lock)
EXPORT(take_tickets)
EXPORT(work_by_index)
EXPORT(exchange)

extern "C" int read_on_host(const int* values) { return *values; }

extern "C" void calculate_on_device(const double* x, const int64_t* k, double* results, int count,
                                    cudaStream_t stream) {
  calculate_all<<<count / 64, 64, 0, stream>>>(x, k, results);
}

extern "C" void calculate_on_host(const double* x, const int64_t* k, double* results, int count) {
  for (int i = 0; i < count; ++i) {
    calculate(x[i], k[i], results + i * kResults);
  }
}

extern "C" void round_on_device(const double* x, float* results, int count, cudaStream_t stream) {
  round_both_ways<<<1, count, 0, stream>>>(x, results);
}

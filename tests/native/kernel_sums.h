// For the sanitizers: the kernel sums equal those over all pairs, in narrow boxes and in wide ones.
#pragma once

#include <random>
#include <stdexcept>
#include <vector>

#include "cpu/host_backend.h"
#include "cpu/instruction_set.h"
#include "neighbors/kernel_sums.h"

namespace torchfof {

template <class Backend>
void check_kernel_masses(int64_t source_count, float period) {
  constexpr int64_t kQueryCount = 4100;  // enough for four threads
  std::mt19937_64 random(source_count);
  const auto draw = [&](int64_t count) {
    std::vector<float> values(kPointChannels * count);
    std::ranges::generate(
        values, [&] { return std::uniform_real_distribution(-period, 2 * period)(random); });
    std::fill(values.begin() + kWeight * count, values.end(), 1.0F);
    return values;
  };
  const std::vector<float> query_values = draw(kQueryCount);
  const std::vector<float> source_values = draw(source_count);
  const PointChannels<float> queries{query_values.data(), kQueryCount};
  const PointChannels<float> sources{source_values.data(), source_count};
  std::vector<float> sums(kKernelSums * kQueryCount);
  Backend backend;
  sum_over_neighbors<SumsPass>(backend, queries, sources, period, sums.data(),
                               instruction_set() != "portable");
  for (int64_t i = 0; i < kQueryCount; i += 41) {
    double mass = 0;
    for (int64_t j = 0; j < source_count; ++j) {
      double inside = 1;
      for (int axis = 0; axis < 3; ++axis) {
        inside -= std::pow(std::remainder(sources.at(axis, j) - queries.at(axis, i), period), 2);
      }
      mass += inside > 0 ? inside * inside : 0;
    }
    if (!(std::fabs(sums[i] - mass) < 1e-4 * (1 + mass))) {
      throw std::runtime_error("a kernel's mass is not the sum over all pairs");
    }
  }
}

template <class Backend>
void check_kernel_sums() {
  for (const int64_t source_count : {0, 1, 9, 700}) {
    for (const float period : {2.0F, 3.7F, 30.0F}) {
      check_kernel_masses<Backend>(source_count, period);
    }
  }
}

}  // namespace torchfof

// The hash table behind match_halos, with many threads on the same keys.
#pragma once

#include <map>
#include <stdexcept>
#include <vector>

#include "catalog/key_lookup.h"
#include "cpu/host_backend.h"

namespace torchfof {

inline void check_key_lookup() {
  constexpr int64_t kCount = 200000;
  std::vector<int64_t> keys(kCount), queries(kCount), indices(kCount);
  std::map<int64_t, int64_t> first;
  for (int64_t i = 0; i < kCount; ++i) {
    keys[i] = static_cast<int64_t>((mix_bits(i) % 50000) << 48);
    queries[i] = static_cast<int64_t>(static_cast<uint64_t>(i) << 47);
    first.emplace(keys[i], i);
  }
  HostBackend backend;
  find_indices(backend, keys.data(), kCount, queries.data(), kCount, indices.data());
  for (int64_t i = 0; i < kCount; ++i) {
    const auto found = first.find(queries[i]);
    if (indices[i] != (found == first.end() ? -1 : found->second)) {
      throw std::runtime_error("a key was not found at its first index");
    }
  }
}

}  // namespace torchfof

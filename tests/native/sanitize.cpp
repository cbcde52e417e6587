// Runs the torch-free kernels on plain threads, for the sanitizers, and checks what they find.
#include <cstdio>
#include <random>
#include <thread>

#include "bound.h"
#include "catalog/grouping.h"
#include "catalog/moments.h"
#include "cpu/host_backend.h"
#include "cpu/instruction_set.h"
#include "finder/fof.h"
#include "kernel_sums.h"
#include "key_lookup.h"
#include "links/pivots.h"
#include "mesh.h"
#include "neighbors/nearest.h"
#include "properties.h"
#include "soft.h"

namespace torchfof {

int thread_count() { return 4; }

void run_workers(int workers, const std::function<void(int)>& work) {
  std::vector<std::jthread> threads;
  threads.reserve(workers);
  for (int worker = 0; worker < workers; ++worker) {
    threads.emplace_back(work, worker);
  }
}

namespace {

// Takes the paths that a GPU does, on the host's threads.
struct DeviceShaped : HostBackend {
  static constexpr bool kIsGpu = true;
};

void expect(bool condition, const std::string& what) {
  if (!condition) {
    throw std::runtime_error(what);
  }
}

// Uniform particles around the unit box, and a core on its corner.
template <class T>
std::vector<T> make_positions(int64_t count, int dims) {
  std::mt19937_64 random(count);
  std::uniform_real_distribution<double> uniform(-0.1, 1.1);
  std::normal_distribution<double> core(0, 0.004);
  std::vector<T> positions(count * dims);
  for (int64_t k = 0; k < count * dims; ++k) {
    positions[k] = static_cast<T>(k / dims % 8 == 0 ? core(random) : uniform(random));
  }
  return positions;
}

template <class Backend = HostBackend>
std::vector<int64_t> find_groups(const Particles& particles, const Box& box, double length,
                                 const std::string& algorithm) {
  Backend backend;
  std::vector<int64_t> labels(particles.count);
  write_labels(backend, build_fof_forest(backend, particles, box, length, algorithm, labels.data()),
               labels.data());
  return labels;
}

void check_catalog(const Particles& particles, const Box& box, const std::vector<int64_t>& labels) {
  HostBackend backend;
  std::vector<int64_t> rows(particles.count);
  const Grouping groups = group_by_label(backend, labels.data(), particles.count, 2, rows.data());
  const int64_t count = groups.ends.size();
  const std::vector<int64_t> members(groups.members.data(),
                                     groups.members.data() + groups.members.size());
  std::vector<int64_t> offsets{0};
  offsets.insert(offsets.end(), groups.ends.data(), groups.ends.data() + count);
  const RaggedLists lists{members.data(), offsets.data(), std::ssize(members), count};
  const WeightedValues field{particles, {}, box};
  std::vector<double> mass(count);
  std::vector<double> variance(count);
  std::vector<double> anchor(count * particles.dims);
  std::vector<double> shift(anchor.size());
  compute_moments(backend, field, lists,
                  {mass.data(), anchor.data(), shift.data(), variance.data()});
  expect(std::accumulate(mass.begin(), mass.end(), 0.0) == static_cast<double>(members.size()),
         "the masses do not add up");
  const MomentArrays<const double> moments{mass.data(), anchor.data(), shift.data(),
                                           variance.data()};
  std::vector<double> grad_values(members.size() * particles.dims);
  std::vector<double> grad_mass(members.size());
  compute_member_gradients(backend, field, lists, moments, moments, grad_values.data(),
                           grad_mass.data());
}

template <class T>
void check(int64_t count, int dims, double b, Box box) {
  std::fill(box.length + dims, box.length + kMaxDims, 0.0);
  const std::vector<T> positions = make_positions<T>(count, dims);
  const Particles particles{positions.data(), std::is_same_v<T, double>, dims, count};
  const double length = b * std::pow(static_cast<double>(count + 1), -1.0 / dims);
  const std::vector<int64_t> labels = find_groups(particles, box, length, "tree");
  const std::string differs = " differs from tree on " + std::to_string(count) + " particles in " +
                              std::to_string(dims) + "D at b = " + std::to_string(b);
  expect(find_groups<DeviceShaped>(particles, box, length, "tree") == labels, "a curve" + differs);
  if (dims <= 3) {
    expect(find_groups<DeviceShaped>(particles, box, length, "cells") == labels,
           "a device" + differs);
    expect(find_groups(particles, box, length, "hash") == labels, "hash" + differs);
    for (const std::string& name : instruction_sets()) {
      use_instruction_set(name);
      expect(find_groups(particles, box, length, "cells") == labels, name + differs);
    }
  }
  check_catalog(particles, box, labels);
}

void check_links(const Particles& particles, const Box& box) {
  HostBackend backend;
  const LinkModel model{{particles, box, 0.03}, 0.02, 5, 1, 3};
  const std::vector<double> logits(particles.count, 1.0);
  std::vector<int32_t> groups(model.nodes());
  std::vector<int32_t> sizes(model.nodes());
  sample_groups(backend, model, logits.data(), groups.data(), sizes.data());
  const int64_t largest = std::max_element(sizes.begin(), sizes.end()) - sizes.begin();
  expect(
      nodes_of_groups(backend, groups.data(), model.nodes(), &largest, 1).size() == sizes[largest],
      "a sampled group has not as many nodes as its size");
  const auto keys = find_pivots(backend, model, {groups.data(), sizes.data(), 2, true, true});
  expect(keys.size() > 0 && std::is_sorted(keys.data(), keys.data() + keys.size()), "bad pivots");
  const std::vector<int64_t> named(keys.data(), keys.data() + keys.size());
  const std::vector<double> ones(keys.size(), 1.0);
  std::vector<double> result(4 * particles.count);
  pivot_gradient(backend, model, groups.data(), named.data(), ones.data(), keys.size(),
                 result.data());
  score_gradient(backend, model, groups.data(), ones.data(), result.data());

  const OwnedPairSearch index(backend, model.pairs);
  std::vector<int64_t> offsets(particles.count + 1);
  std::vector<int32_t> partners(count_pairs(backend, index.search, offsets.data()));
  list_pairs(backend, index.search, offsets.data(), partners.data());
  LinkModel listed = model;
  listed.pairs.offsets = offsets.data();
  listed.pairs.partners = partners.data();
  std::vector<int32_t> again(model.nodes());
  sample_groups(backend, listed, logits.data(), again.data(), sizes.data());
  expect(again == groups, "a pair list gives other groups");
}

void check_neighbors(const Particles& particles, const Box& box) {
  HostBackend backend;
  std::vector<int64_t> nearest(particles.count);
  find_nearest(backend, particles, particles, box, HUGE_VAL, nearest.data());
  expect(std::is_sorted(nearest.begin(), nearest.end()), "a particle is not its own nearest");
  std::vector<float> sums(particles.count * kDensitySums);
  for (const std::string& name : instruction_sets()) {
    use_instruction_set(name);
    for (const int64_t blocks : {1, 30}) {
      compute_density_sums(backend, particles, particles, {blocks, 1.0}, sums.data());
      expect(sums[kU3] > 0, "a particle has no surroundings");
    }
  }
}

void check_all() {
  check_mesh<HostBackend>();
  check_mesh<DeviceShaped>();
  check_bound<HostBackend>();
  check_bound<DeviceShaped>();
  check_soft();
  check_kernel_sums<HostBackend>();
  check_kernel_sums<DeviceShaped>();
  check_key_lookup();
  check_properties();
  const std::vector<float> positions = make_positions<float>(9000, 3);
  check_links({positions.data(), false, 3, 9000}, Box{{1, 1, 0}});
  check_neighbors({positions.data(), false, 3, 9000}, Box{{1, 1, 0}});
  for (const Box& box : {Box{}, Box{{1, 1, 1, 1, 1, 1}}, Box{{0, 0.25, 1}}}) {
    for (const int64_t count : {0, 1, 2, 17, 333}) {
      for (int dims = 1; dims <= kMaxDims; ++dims) {
        for (const double b : {1e-7, 0.5, 3.0, 1e3}) {
          check<float>(count, dims, b, box);
          check<double>(count, dims, b, box);
        }
      }
    }
    check<float>(70000, 3, 0.2, box);
    check<double>(40000, 3, 1.0, box);
    check<float>(40000, 2, 0.8, box);
  }
}

}  // namespace
}  // namespace torchfof

int main() {
  try {
    torchfof::check_all();
  } catch (const std::exception& error) {
    std::printf("failed: %s\n", error.what());
    return 1;
  }
  std::puts("clean");
}

// The operator for smooth sums over a point's neighbors, and for their derivatives.
#include "neighbors/kernel_sums.h"

#include "cpu/instruction_set.h"
#include "ops/tensors.h"

namespace torchfof {
namespace {

template <class Pass, class Real>
Tensor run_pass(const Tensor& own, const Tensor& others, double period) {
  OpContext ctx(own);
  const Real* own_data = ctx.array<Real>(own, "own", {Pass::kOwn, kAny});
  const Real* other_data = ctx.array<Real>(others, "others", {Pass::kOther, kAny});
  require(others.size(1) <= kMaxParticles, "there are more points than torchfof can index");
  Tensor totals = ctx.output({Pass::kTotals, own.size(1)}, own.scalar_type());
#ifdef __CUDACC__
  const bool with_avx2 = false;
#else
  const bool with_avx2 = instruction_set() != "portable";
#endif
  sum_over_neighbors<Pass>(ctx.backend(), PointChannels<Real>{own_data, own.size(1)},
                           PointChannels<Real>{other_data, others.size(1)},
                           static_cast<Real>(period), data_of<Real>(totals), with_avx2);
  return totals;
}

template <class Pass>
Tensor run_in_precision(const Tensor& own, const Tensor& others, double period) {
  return own.scalar_type() == ScalarType::Double ? run_pass<Pass, double>(own, others, period)
                                                 : run_pass<Pass, float>(own, others, period);
}

// Both tensors are [channels, count], as the pass of kernel_terms.h that `pass` names lays them
// out.
Tensor kernel_sums_op(const Tensor& own, const Tensor& others, double period,
                      const std::string& pass) {
  require(period >= 1 && period <= kMaxPeriod, "the box must be 1 to 100,000 kernel radii wide");
  if (pass == "sums") {
    return run_in_precision<SumsPass>(own, others, period);
  }
  if (pass == "tangents") {
    return run_in_precision<TangentPass>(own, others, period);
  }
  if (pass == "grad_queries") {
    return run_in_precision<GradientPass<false>>(own, others, period);
  }
  require(pass == "grad_sources", "the pass is sums, tangents, grad_queries or grad_sources");
  return run_in_precision<GradientPass<true>>(own, others, period);
}

}  // namespace

TORCHFOF_OPERATORS({"_kernel_sums(Tensor own, Tensor others, float period, str kind) -> Tensor",
                    TORCHFOF_KERNEL(kernel_sums_op)})

}  // namespace torchfof

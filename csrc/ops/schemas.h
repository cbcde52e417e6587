// Every operator's signature. Those with a leading underscore are private and may change.
#pragma once

#include <string>

namespace torchfof {

template <class Library>
void define_operators(Library& library) {
  library.def("fof(Tensor positions, float linking_length, float[] box, str algorithm) -> Tensor");
  library.def("_group(Tensor labels, int min_members) -> (Tensor, Tensor, Tensor)");
  library.def(
      "_moments(Tensor values, Tensor? masses, Tensor members, Tensor offsets, float[] box, "
      "str name) -> (Tensor, Tensor, Tensor, Tensor)");
  library.def(
      "_moments_backward(Tensor values, Tensor? masses, Tensor members, Tensor offsets, "
      "float[] box, Tensor mass, Tensor anchor, Tensor shift, Tensor variance, Tensor grad_mass, "
      "Tensor grad_shift, Tensor grad_variance) -> (Tensor, Tensor)");
  library.def("_nearest(Tensor targets, Tensor queries, float[] box) -> Tensor");
  library.def(
      "_surroundings(Tensor positions, Tensor queries, float period, int blocks) -> Tensor");
  library.def("_pairs(Tensor positions, float[] box, float cut, int most) -> (Tensor, Tensor)");
  const auto of_links = [&](const std::string& name, const std::string& rest) {
    const std::string model =
        "(Tensor positions, Tensor offsets, Tensor partners, float[] box, float[] law, int seed, "
        "int samples, ";
    library.def((name + model + rest + ") -> Tensor").c_str());
  };
  of_links("_sample_links", "Tensor? keep_logits");
  of_links("_score_backward", "Tensor groups, Tensor weights");
  of_links("_pivots", "Tensor groups, Tensor sizes, int min_members, bool links, bool particles");
  of_links("_pivots_backward", "Tensor groups, Tensor keys, Tensor incoming");
}

}  // namespace torchfof

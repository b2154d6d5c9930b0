// Counts on a lattice with a separable AR(1) field.
#include <TMB.hpp>

template<class Type> Type objective_function<Type>::operator()() {
  using namespace density;
  DATA_ARRAY(y);
  PARAMETER_VECTOR(p); PARAMETER_ARRAY(u);
  Type nll = SEPARABLE(AR1(tanh(p(1))), AR1(tanh(p(0))))(u);
  for (int i = 0; i < y.size(); i++) nll -= dpois(y[i], exp(u[i]), true);
  return nll;
}

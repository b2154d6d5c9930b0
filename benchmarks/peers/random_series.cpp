// Theta-logistic growth, observed with noise.
#include <TMB.hpp>

template<class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  PARAMETER_VECTOR(p); PARAMETER_VECTOR(u);
  Type r = exp(p(0)), theta = exp(p(1)), process = exp(p(3)), nll = 0;
  for (int t = 1; t < y.size(); t++)
    nll -= dnorm(u(t), u(t - 1) + r * (1 - exp(theta * (u(t - 1) - p(2)))), process, true);
  return nll - dnorm(y, u, exp(p(4)), true).sum();
}

// Logistic growth curves, each with its own asymptote.
#include <TMB.hpp>

template<class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(y); DATA_VECTOR(age); DATA_IVECTOR(group);
  PARAMETER_VECTOR(p); PARAMETER_VECTOR(u);
  Type sd = exp(p(3)), nll = -dnorm(u, Type(0), exp(p(4)), true).sum();
  for (int i = 0; i < y.size(); i++)
    nll -= dnorm(y(i), (192 + p(0) + u(group(i))) / (1 + exp(-(age(i) - 726 - p(1)) / (356 + p(2)))), sd, true);
  return nll;
}

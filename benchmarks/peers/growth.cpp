// Growth from tags, with the parameters on the log scale as admbpy has them.
#include <TMB.hpp>

template<class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(length); DATA_VECTOR(years); DATA_VECTOR(increment);
  PARAMETER_VECTOR(x);
  vector<Type> p = exp(x);
  vector<Type> expected = (p(0) - length) * (Type(1) - exp(-p(1) * years));
  ADREPORT(p);
  return -dnorm(increment, expected, p(2), true).sum();
}

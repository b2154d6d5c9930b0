// Growth from tags, with increments that R can replace between fits.
#include <TMB.hpp>

template<class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(length); DATA_VECTOR(years); DATA_VECTOR(increment);
  DATA_UPDATE(increment);
  PARAMETER_VECTOR(x);
  vector<Type> p = exp(x);
  vector<Type> expected = (p(0) - length) * (Type(1) - exp(-p(1) * years));
  return -dnorm(increment, expected, p(2), true).sum();
}

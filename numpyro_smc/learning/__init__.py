"""Point estimates of parameters: EM, maximum likelihood and the MAP estimators."""

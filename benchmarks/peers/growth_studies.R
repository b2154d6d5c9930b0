# Profiles, and a parametric bootstrap that changes the data without taping again.
source("common.R")
obj <- MakeADFun(input$data, list(x = input$start), DLL = name, silent = TRUE)
opt <- nlminb(obj$par, obj$fn, obj$gr)
limits <- t(sapply(1:3, function(i) exp(confint(tmbprofile(obj, i, ystep = 0.002, trace = FALSE)))))

p <- exp(opt$par)
expected <- (p[1] - input$data$length) * (1 - exp(-p[2] * input$data$years))
bootstrap <- function() replicate(1000, {
  obj$env$data$increment <- rnorm(length(expected), expected, p[3])
  exp(nlminb(opt$par, obj$fn, obj$gr)$par[2])
})
finish(limits = limits, bootstrap = median_of(bootstrap, 3), sd_K = sd(bootstrap()))

source("common.R")
fit <- function() {
  obj <- MakeADFun(input$data, list(x = input$start), DLL = name, silent = TRUE)
  opt <- nlminb(obj$par, obj$fn, obj$gr)
  list(objective = opt$objective, report = sdreport(obj))
}
finish(fit = median_of(fit, 200), objective = fit()$objective)

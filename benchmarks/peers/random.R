source("common.R")
as_sparse <- function(x) if (is.list(x)) Matrix::sparseMatrix(x$i + 1, x$j + 1, x = x$x, repr = "T") else x
data <- lapply(input$data, as_sparse)
shape <- input$shape
start <- c(input$start, list(u = if (length(shape) > 1) array(0, shape) else numeric(shape)))
fit <- function() {
  obj <- MakeADFun(data, start, random = "u", DLL = name, silent = TRUE)
  # Much TMB's quickest way with a sparse field: its normalising constant stays off the tape.
  if (!is.null(data$flag)) obj <- normalize(obj, flag = "flag")
  opt <- nlminb(obj$par, obj$fn, obj$gr, lower = if (is.null(input$lower)) -Inf else input$lower,
                upper = if (is.null(input$upper)) Inf else input$upper, control = list(iter.max = 1000, eval.max = 2000))
  list(objective = opt$objective, se = sqrt(diag(sdreport(obj)$cov.fixed)))
}
first <- clock(result <- fit())
again <- median(replicate(input$repeats, clock(fit())))
finish(first = first, fit = again, objective = result$objective, se = unname(result$se))

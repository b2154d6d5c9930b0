# The profile of one coordinate at given values, outwards from the optimum, each fit starting from the last.
source("common.R")
obj <- MakeADFun(input$data, list(x = input$start), DLL = name, silent = TRUE)
i <- input$position + 1
side <- function(values) {
  x <- input$start
  sapply(values, function(value) {
    x[i] <- value
    full <- function(rest) replace(x, -i, rest)
    opt <- nlminb(x[-i], function(rest) obj$fn(full(rest)), function(rest) obj$gr(full(rest))[-i],
                  control = list(iter.max = 5000, eval.max = 10000))
    x <<- full(opt$par)
    opt$objective
  })
}
below <- input$values < input$start[i]
seconds <- clock(objectives <- c(rev(side(rev(input$values[below]))), side(input$values[!below])))
finish(profile = seconds, objectives = objectives)

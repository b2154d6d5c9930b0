# Shared by the peers' scripts: read input.json, build the template named on the command line, write output.json.
suppressMessages({library(TMB); library(jsonlite)})
name <- commandArgs(TRUE)[1]
input <- fromJSON("input.json")
clock <- function(e) { began <- Sys.time(); force(e); as.numeric(Sys.time() - began, units = "secs") }
median_of <- function(f, n) { f(); median(replicate(n, clock(f()))) }

# A build that is kept from an earlier run keeps its time too.
stamp <- paste0(name, ".seconds")
if (!file.exists(stamp) || file.mtime(stamp) < file.mtime(paste0(name, ".cpp"))) {
  unlink(paste0(name, c(".o", ".so")))
  writeLines(format(clock(compile(paste0(name, ".cpp"), "-O2", framework = "TMBad"))), stamp)
}
build <- as.numeric(readLines(stamp))
dyn.load(dynlib(name))
finish <- function(...) write_json(list(build = build, ...), "output.json", digits = NA, auto_unbox = TRUE)

# TMB's side of the benchmark: Rscript tmb.R CASE FOLDER REPEATS
# Prints the seconds, without compiling, and the root mean squared error of the linear predictor.
suppressMessages({library(TMB); library(Matrix)})
folder <- commandArgs(TRUE)[2]
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
names <- readLines(file.path(folder, "names.txt"))
path <- file.path(folder, "data.bin")
d <- as.data.frame(matrix(readBin(path, "double", file.size(path) / 8), ncol = length(names), byrow = TRUE, dimnames = list(NULL, names)))
library_file <- file.path(folder, "bym2")
if (!file.exists(dynlib(library_file))) {
  file.copy(file.path(here, "../fixtures/bym2.cpp"), folder)
  compile(paste0(library_file, ".cpp"), "-O2")
  cat("\n0 0\n")
  quit()
}
dyn.load(dynlib(library_file))

# The regions are a square lattice, and share corners with their neighbours. The field is left to
# hold the intercept, which keeps the Hessian sparse. TMB is not timed finding neighbours or scaling.
count <- nrow(d)
near <- bandSparse(sqrt(count), k = -1:1) * 1
links <- kronecker(near, near) - Diagonal(count)
structure <- Diagonal(x = rowSums(links)) - links
some <- round(seq(1, count, length.out = 300))
centred <- as.matrix(Diagonal(count)[, some]) - 1 / count
variances <- colSums(centred * as.matrix(solve(structure + sparseMatrix(1, 1, x = 1, dims = c(count, count)), centred)))
triplets <- function(matrix) as(as(matrix, "generalMatrix"), "TsparseMatrix")
data <- list(y = d$cases, offset = log(d$expected), X = cbind(d$x), basis = triplets(Diagonal(count)),
             structure = triplets(structure * exp(mean(log(variances)))), rank = count - 1)
seconds <- system.time({
  start <- list(log_sd = -1, logit_share = 0, beta = 0, u = 0 * d$x, v = 0 * d$x)
  model <- MakeADFun(data, start, random = c("beta", "u", "v"), DLL = "bym2", silent = TRUE)
  nlminb(model$par, model$fn, model$gr)
})[["elapsed"]]
mode <- model$env$parList(par = model$env$last.par.best)
cat(seconds, sqrt(mean((mode$beta * d$x + mode$u + mode$v - d$truth)^2)), "\n")

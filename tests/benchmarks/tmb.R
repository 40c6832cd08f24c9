# TMB's side of the benchmark: Rscript tmb.R CASE FOLDER REPEATS
# Prints the seconds, without compiling, and the root mean squared error of the linear predictor.
suppressMessages({library(TMB); library(Matrix)})
case <- commandArgs(TRUE)[1]
folder <- commandArgs(TRUE)[2]
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
names <- readLines(file.path(folder, "names.txt"))
path <- file.path(folder, "data.bin")
d <- as.data.frame(matrix(readBin(path, "double", file.size(path) / 8), ncol = length(names), byrow = TRUE, dimnames = list(NULL, names)))
template <- if (case == "bym2") "../fixtures/bym2.cpp" else "spde.cpp"
library_file <- file.path(folder, sub(".cpp", "", basename(template)))
if (!file.exists(dynlib(library_file))) {
  file.copy(file.path(here, template), folder)
  compile(paste0(library_file, ".cpp"), "-O2")
  cat("\n0 0\n")
  quit()
}
dyn.load(dynlib(library_file))
triplets <- function(matrix) as(as(matrix, "generalMatrix"), "TsparseMatrix")

# The mesh is a lattice on the unit square, with each cell cut into two right-angled triangles.
yearly_fields <- function(cells) {
  side <- cells + 1
  ends <- c(0.5, rep(1, cells - 1), 0.5)
  line <- crossprod(diff(Diagonal(side)))
  slope <- kronecker(Diagonal(x = ends), line) + kronecker(line, Diagonal(x = ends))
  mass <- Diagonal(x = as.vector(outer(ends, ends)) / cells^2)
  u <- (d$east * cells) %% 1
  v <- (d$north * cells) %% 1
  corner <- floor(d$east * cells) + side * floor(d$north * cells) + 1 + side^2 * (d$year - 1)
  basis <- sparseMatrix(rep(seq_along(u), 3), c(corner, corner + ifelse(u > v, 1, side), corner + side + 1),
                        x = c(1 - pmax(u, v), abs(u - v), pmin(u, v)), dims = c(nrow(d), side^2 * max(d$year)))
  data <- list(y = d$y, X = cbind(1, d$x), basis = triplets(basis), mass = triplets(mass), slope = triplets(slope),
               bending = triplets(slope %*% solve(mass) %*% slope))
  seconds <- system.time({
    start <- list(beta = c(0, 0), log_sd = 0, log_kappa = 2, atanh_rho = 0.5, field = array(0, c(side^2, max(d$year))))
    model <- MakeADFun(data, start, random = "field", DLL = "spde", silent = TRUE)
    nlminb(model$par, model$fn, model$gr)
  })[["elapsed"]]
  mode <- model$env$parList(par = model$env$last.par.best)
  eta <- data$X %*% mode$beta + basis %*% as.vector(mode$field)
  cat(seconds, sqrt(mean((as.vector(eta) - d$truth)^2)), "\n")
}
if (case != "bym2") {
  yearly_fields(c(years_same_mesh = 7, years_same_error = 14)[[case]])
  quit()
}

# The regions are a square lattice, and share corners with their neighbours. The field is left to
# hold the intercept, which keeps the Hessian sparse. TMB is not timed finding neighbours or scaling.
count <- nrow(d)
near <- bandSparse(sqrt(count), k = -1:1) * 1
links <- kronecker(near, near) - Diagonal(count)
structure <- Diagonal(x = rowSums(links)) - links
some <- round(seq(1, count, length.out = 300))
centred <- as.matrix(Diagonal(count)[, some]) - 1 / count
variances <- colSums(centred * as.matrix(solve(structure + sparseMatrix(1, 1, x = 1, dims = c(count, count)), centred)))
data <- list(y = d$cases, offset = log(d$expected), X = cbind(d$x), basis = triplets(Diagonal(count)),
             structure = triplets(structure * exp(mean(log(variances)))), rank = count - 1)
seconds <- system.time({
  start <- list(log_sd = -1, logit_share = 0, beta = 0, u = 0 * d$x, v = 0 * d$x)
  model <- MakeADFun(data, start, random = c("beta", "u", "v"), DLL = "bym2", silent = TRUE)
  nlminb(model$par, model$fn, model$gr)
})[["elapsed"]]
mode <- model$env$parList(par = model$env$last.par.best)
cat(seconds, sqrt(mean((mode$beta * d$x + mode$u + mode$v - d$truth)^2)), "\n")

# mgcv's side of the benchmark: Rscript mgcv.R CASE FOLDER REPEATS
# Prints the median seconds and the root mean squared error of the linear predictor.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
folder <- arguments[2]
names <- readLines(file.path(folder, "names.txt"))
path <- file.path(folder, "data.bin")
d <- as.data.frame(matrix(readBin(path, "double", file.size(path) / 8), ncol = length(names), byrow = TRUE, dimnames = list(NULL, names)))
threads <- as.integer(Sys.getenv("OPENBLAS_NUM_THREADS"))
discrete <- function(...) bam(..., data = d, discrete = TRUE, nthreads = threads)
small <- function(...) gam(..., data = d, method = "REML")

additive <- y ~ s(x0, bs = "cr") + s(x1, bs = "cr") + s(x2, bs = "cr") + s(x3, bs = "cr")
outline <- fs.boundary(r0 = 0.06)  # wide enough to hold the sites after bam() rounds them
boundary <- list(list(lon = outline$x, lat = outline$y))
knots <- data.frame(lon = rep(seq(-0.5, 3, by = 0.5), 4), lat = rep(c(-0.6, -0.3, 0.3, 0.6), rep(8, 4)))
soap <- y ~ s(x1, bs = "cr") + s(x2, bs = "cr") + s(x3, bs = "cr") + s(lon, lat, k = 30, bs = "so", xt = list(bnd = boundary))
varying <- y ~ 0 + s(lon, lat, by = x0, k = 182) + s(lon, lat, by = x1, k = 182)
crashes <- function(pattern, surface) {
  covariates <- setdiff(names, c("Crash", "Oncrash", "Offcrsh", "Lon", "Lat", "in_mesh"))
  reformulate(c(sprintf(pattern, covariates), surface), "Offcrsh")
}
fit <- switch(arguments[1],
  additive_small = function() small(additive),
  additive_large = function() discrete(additive),
  horseshoe_small = function() small(soap, family = poisson, knots = knots),
  horseshoe_large = function() discrete(soap, family = poisson, knots = knots),
  varying_medium = , varying_large = function() discrete(varying, family = poisson),
  tampa = function() small(crashes("s(%s)", "s(Lon, Lat, k = 300)"), family = nb()),
  florida = function() discrete(crashes("s(Lon, Lat, by = %s, k = 300)", "s(Lon, Lat, k = 300)"), family = nb()),
  two_surfaces_horseshoe = , two_surfaces = function() small(list(y ~ s(lon, lat, k = 100), ~ s(lon, lat, k = 100)), family = gaulss()),
  cox = function() gam(time ~ treated + s(age) + s(east, north, k = 100), cox.ph(), d, weights = died),
  correlated = function() gamm(y ~ s(east) + s(north), data = d, method = "REML",
                               correlation = corExp(form = ~ east + north | year, nugget = TRUE))$gam)
seconds <- numeric(as.integer(arguments[3]))
for (i in seq_along(seconds)) seconds[i] <- system.time(model <- fit())[["elapsed"]]
error <- if ("died" %in% names) sd(model$linear.predictors - d$truth) else if ("spread" %in% names) sqrt(mean((cbind(fitted(model)[, 1], -log(fitted(model)[, 2])) - cbind(d$truth, d$spread))^2)) else
  if ("truth" %in% names) sqrt(mean((model$family$linkfun(fitted(model)) - d$truth)^2)) else NaN
cat(median(seconds), error, "\n")

# Two-step GMM and exponential tilting with R's gmm package, on panels read from standard input.
# The arguments are the numbers of periods and units. For each panel this prints the two-step
# estimate and its error, the ET estimate and its error, and the seconds taken.
suppressMessages(library(gmm))

shape <- as.integer(commandArgs(trailingOnly = TRUE))
input <- file("stdin")
numbers <- scan(input, quiet = TRUE)
close(input)
panels <- array(numbers, c(shape[2], shape[1], length(numbers) / prod(shape)))

# The moments are a - theta * b, and x holds a and b side by side.
moments <- function(theta, x) {
  m <- ncol(x) / 2
  x[, 1:m] - theta * x[, m + 1:m]
}

fit_panel <- function(y) {
  change <- function(t) y[, t] - y[, t - 1]
  periods <- 3:ncol(y)
  equations <- c(
    lapply(periods, function(t) {
      list(z = y[, 1:(t - 2), drop = FALSE], left = change(t), right = change(t - 1))
    }),
    lapply(periods, function(t) list(z = cbind(change(t - 1)), left = y[, t], right = y[, t - 1]))
  )
  stack <- function(f) do.call(cbind, lapply(equations, f))
  x <- cbind(stack(function(e) e$z * e$left), stack(function(e) e$z * e$right))
  block <- rep(seq_along(equations), sapply(equations, function(e) ncol(e$z)))
  zz <- crossprod(stack(function(e) e$z)) * outer(block, block, "==") / nrow(y)

  step <- function(covariance) {
    gmm(moments, x, c(0, 2), optfct = "optimize", weightsMatrix = solve(covariance),
        vcov = "iid", centeredVcov = FALSE)
  }
  two_step <- step(crossprod(moments(coef(step(zz)), x)) / nrow(y))
  tilting <- gel(moments, x, coef(two_step) + c(-0.2, 0.2), type = "ET", optfct = "optimize")
  c(coef(two_step), sqrt(vcov(two_step)), coef(tilting), sqrt(vcov(tilting)))
}

for (i in seq_len(dim(panels)[3])) {
  seconds <- system.time(answer <- fit_panel(panels[, , i]), gcFirst = FALSE)[["elapsed"]]
  cat(format(c(answer, seconds), digits = 15), "\n")
}

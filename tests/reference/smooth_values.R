# Writes smooth_values.json. Run it in this folder.
library(mgcv)
set.seed(3)
n <- 200
d <- data.frame(x = round(runif(n), 3), z = round(runif(n), 3), g = factor(rep(c("a", "b"), n / 2)))
d$y <- rpois(n, exp(2 + 0.6 * sin(6 * d$x) * (1 + (d$g == "b")) + 2 * (d$z - 0.5)^2))
at <- data.frame(x = c(0.05, 0.3, 0.6, 1.1), z = c(0.9, 0.2, 0.5, 0.4), g = factor("b", c("a", "b")))

case <- function(formula, number, term) {
  fit <- gam(as.formula(formula), poisson, d, method = "REML")
  own <- with(fit$smooth[[number]], first.para:last.para)
  columns <- function(step) predict(fit, transform(at, x = x + step), "lpmatrix")[, own]
  errors <- function(X, V) unname(sqrt(rowSums(X %*% V[own, own] * X)))
  # The first-order allowance for the smoothness. mgcv's unconditional=TRUE adds a second term.
  V <- fit$Vp + fit$db.drho %*% solve(fit$outer.info$hess, t(fit$db.drho))
  figures <- function(X) list(value = drop(unname(X %*% coef(fit)[own])), se = errors(X, V))
  slopes <- (columns(1e-6) - columns(-1e-6)) / 2e-6
  list(formula = formula, term = term, values = figures(columns(0)), slopes = figures(slopes))
}
cases <- list(
  case("y ~ s(x) + s(z, k=5)", 1, "s(x)"),
  case("y ~ g + s(x, by=g, bs='cr', k=7)", 2, "s(x):g[b]"),
  case("y ~ s(x, z, k=20)", 1, "s(x, z)")
)
jsonlite::write_json(
  list(data = as.list(d), at = as.list(at), cases = cases), "smooth_values.json", auto_unbox = TRUE, digits = 6
)

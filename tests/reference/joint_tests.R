# Writes joint_tests.json. Run it in this folder.
library(emmeans)
set.seed(1)
n <- 150
d <- data.frame(
  a = sample(c("p", "q", "r"), n, TRUE, c(5, 3, 2)), b = sample(c("u", "v"), n, TRUE, c(2, 1)),
  c = sample(c("k", "l"), n, TRUE), x = round(rnorm(n, 5), 2), z = round(rexp(n), 2),
  dummy = rbinom(n, 1, 0.3), site = rep(1:15, 10)
)
d$plot <- paste0(d$a, ifelse(d$a == "p", sample(3, n, TRUE), sample(2, n, TRUE)))
d$y <- rpois(n, exp(0.8 + 0.15 * d$x + 0.2 * (d$a == "q") * d$z + 0.2 * (d$b == "v")))

case <- function(formula, cov_type = "nonrobust") {
  fit <- glm(as.formula(formula), poisson, d, control = list(epsilon = 1e-10))
  V <- vcov(fit, complete = FALSE)
  if (cov_type == "cluster") {
    V <- V %*% crossprod(rowsum(model.matrix(fit) * residuals(fit, "response"), d$site)) %*% V
  }
  table <- joint_tests(fit, vcov. = V)
  list(
    formula = formula, cov_type = cov_type,
    terms = I(table[["model term"]]), df = I(table$df1), F = I(table$F.ratio)
  )
}
formulas <- c(
  "y ~ a * b", "y ~ a * b * c", "y ~ a * x + b", "y ~ a * x * z", "y ~ a * dummy", "y ~ a / plot",
  "y ~ a / plot + a * x", "y ~ a * b + b * c"
)
cases <- c(lapply(formulas, case), list(case("y ~ a * x + b", "cluster")))

# Counts near a million are so nearly log-normal that a linear mixed model is their reference.
s <- expand.grid(b = c("u", "v", "w"), a = c("p", "q", "r"), block = 1:6)
s$x <- round(rnorm(54, 3), 2)
effects <- rnorm(6)[s$block] + rnorm(18)[3 * (s$block - 1) + as.integer(s$a)]
s$y <- round(1e6 * exp(1e-3 * (effects + rnorm(54) + (s$a == "q") + 0.4 * s$x * (s$b == "v"))))
s <- s[-c(2, 3, 11, 20, 24, 40, 41), ]
table <- anova(lmerTest::lmer(log(y) ~ a * b + b * x + (1 | block / a), transform(s, x = x - mean(x))))
split_plot <- list(
  data = as.list(s), terms = rownames(table), F = table[["F value"]], df_denom = table$DenDF
)
jsonlite::write_json(
  list(data = as.list(d), cases = cases, split_plot = split_plot), "joint_tests.json", auto_unbox = TRUE
)

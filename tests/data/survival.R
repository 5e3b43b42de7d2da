# Writes r_survival.json. Run from the project's root. The derived columns are made up.
library(survival)
d <- cbind(read.csv("e2bstats/datasets/nhefs.csv"), read.csv("e2bstats/datasets/nhefs_followup.csv"))
k <- seq_len(nrow(d))
d$w <- 0.5 + k %% 7
d$id <- k %% 97
d$t <- pmin(d$months, 30 + (k * 37) %% 150)
d$e <- d$death * (d$t == d$months)
d$entry <- pmin((k * 11) %% 40, d$t - 1)
d$status <- d$e * (1 + (k %% 3 == 0))
times <- c(12, 60, 100)
cox <- function(formula, ties) {
  environment(formula) <- environment()
  fit <- coxph(formula, d, weights = w, ties = ties, id = k, robust = TRUE, eps = 1e-11)
  list(coef = unname(coef(fit)), se = sqrt(diag(fit$var)),
       survival = c(summary(survfit(fit, data.frame(qsmk = 0:1, smkintensity82_71 = 0:1), se.fit = FALSE), times)$surv))
}
km <- function(formula) {
  s <- summary(survfit(formula, d, weights = w, id = k, robust = TRUE, conf.type = "log-log"), times)
  list(estimate = s$surv, se = s$std.err, lower = s$lower, upper = s$upper)
}
aj <- summary(survfit(Surv(t, factor(status)) ~ qsmk, d, weights = w), times)
plain <- survfit(Surv(t, factor(status)) ~ qsmk, d)
found <- list(
  version = as.character(packageVersion("survival")),
  efron = cox(Surv(t, e) ~ qsmk, "efron"),
  late_breslow = cox(Surv(entry, t, e) ~ smkintensity82_71, "breslow"),
  late_efron = cox(Surv(entry, t, e) ~ smkintensity82_71, "efron"),
  cause = cox(Surv(t, status == 2) ~ qsmk, "efron"),
  km = km(Surv(t, e) ~ qsmk),
  late_km = km(Surv(entry, t, e) ~ qsmk),
  incidence = list(estimate = aj$pstate[, 2], se = aj$std.err[, 2]),
  plain_incidence = summary(plain, times)$pstate[, 2],
  rmst = unname(summary(survfit(Surv(t, e) ~ qsmk, d), rmean = 100)$table[, "rmean"]),
  weighted_rmst = unname(summary(survfit(Surv(months, death) ~ qsmk, d, weights = w), rmean = 100)$table[, "rmean"])
)
jsonlite::write_json(found, "tests/data/r_survival.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)

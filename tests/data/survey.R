# Writes r_survey.json. Run from the project's root. The design is made up.
library(survey)
options(survey.lonely.psu = "adjust")
d <- cbind(read.csv("e2bstats/datasets/nhefs.csv"), read.csv("e2bstats/datasets/nhefs_followup.csv"))
k <- seq_len(nrow(d))
d$w <- 0.5 + k %% 7
d$stratum <- rank(d$wt71, ties.method = "first") %/% 140
d$psu <- k %% (2 + d$stratum %% 3)
d$lone <- ifelse(d$stratum == 3, 0, d$psu)
d$domain <- d$age >= 40 & !(d$psu == 0 & d$stratum %in% c(0, 4)) & d$stratum != 7
d$gappy <- ifelse(d$domain, d$wt82_71, NA)
design <- function(ids) svydesign(ids, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
found <- function(fit) list(coef = unname(coef(fit)), se = unname(SE(fit)))
fits <- function(design) list(
  linear = found(svyglm(wt82_71 ~ smkintensity82_71, design)),
  gappy = found(svyglm(gappy ~ smkintensity82_71, design)),
  logistic = found(svyglm(death ~ qsmk, design, family = quasibinomial(), epsilon = 1e-14)),
  cox = found(svycoxph(Surv(months, death) ~ qsmk, design, control = coxph.control(eps = 1e-11))),
  df = degf(design)
)
both <- function(design) list(all = fits(design), domain = fits(subset(design, domain)))
results <- list(
  version = as.character(packageVersion("survey")),
  psu = both(design(~psu)),
  lone = both(design(~lone)),
  rows = both(design(~1)),
  unstratified = fits(subset(svydesign(~ interaction(stratum, psu), weights = ~w, data = d), domain))
)
jsonlite::write_json(results, "tests/data/r_survey.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)

# The real lmtp, for strategy_peers.py. Reads a wide table; prints the risk difference between
# always and never treating, and its SE.
suppressMessages(library(lmtp))
args <- commandArgs(TRUE)
d <- read.csv(args[1])
set.seed(as.integer(args[2]))
learners <- args[-(1:2)]
named <- function(stem) grep(paste0("^", stem, "_"), names(d), value = TRUE)
influence <- function(shift) {
  fit <- lmtp_tmle(d, named("a"), named("y"), "x", Map(c, named("l1"), named("l2")),
    shift = shift, k = 1, mtp = FALSE, outcome_type = "survival", folds = 3,
    learners_outcome = learners, learners_trt = learners,
    control = lmtp_control(.learners_outcome_folds = 2, .learners_trt_folds = 2))
  fit$estimate@eif - mean(fit$estimate@eif) + fit$estimate@x  # of survival
}
difference <- influence(static_binary_off) - influence(static_binary_on)
cat("\n", mean(difference), sd(difference) / sqrt(nrow(d)), "\n")

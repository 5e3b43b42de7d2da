# The real lmtp, for policies.py. Reads a table with the changed dose; prints an estimate and its SE.
suppressMessages(library(lmtp))
args <- commandArgs(TRUE)
d <- read.csv(args[1])
set.seed(as.integer(args[2]))
moved <- transform(d, a = moved)
learners <- c("SL.glm", "SL.earth", "SL.ranger")
fit <- lmtp_tmle(d, "a", "y", grep("^x", names(d), value = TRUE), shifted = moved, mtp = TRUE,
  outcome_type = if (all(d$y %in% 0:1)) "binomial" else "continuous", folds = 5,
  learners_outcome = learners, learners_trt = learners,
  control = lmtp_control(.learners_outcome_folds = 2, .learners_trt_folds = 2))
influence <- fit$estimate@eif - d$y
cat("\n", fit$estimate@x - mean(d$y), sd(influence) / sqrt(nrow(d)), "\n")

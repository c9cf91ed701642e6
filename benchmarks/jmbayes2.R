# Times an installed JMbayes2 on pbc2, from tables to posterior, and prints the seconds and then each association's
# posterior mean and standard deviation.
#
#   Rscript benchmarks/jmbayes2.R FILE N_MARKERS
#
# jmbayes2.py supplies the table. There are two chains, one on each core, of the package's default length.

suppressPackageStartupMessages(library(JMbayes2))

arguments <- commandArgs(trailingOnly = TRUE)
visits <- read.csv(arguments[1])
subjects <- visits[!duplicated(visits$id), ]

start <- proc.time()[["elapsed"]]
markers <- list(lme(log(serBilir) ~ year, visits, random = ~ year | id))
if (arguments[2] == "3") {
  markers[[2]] <- lme(albumin ~ year, visits, random = ~ year | id)
  markers[[3]] <- mixed_model(liver ~ year, random = ~ 1 | id, data = visits, family = binomial())
}
death <- coxph(Surv(years, status2) ~ age, subjects)
fit <- jm(death, markers, time_var = "year", n_chains = 2L, cores = 2L)
seconds <- proc.time()[["elapsed"]] - start

cat("\n", seconds, rbind(fit$statistics$Mean$alphas, fit$statistics$SD$alphas), "\n")

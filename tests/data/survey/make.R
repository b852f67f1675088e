# Writes a simulated sample, and R's answers for it: Rscript make.R, in this folder.
library(survey)
set.seed(1)
sizes <- c(2, 2, 3, 4, 2, 5, 3, 2, 4, 3)
units <- data.frame(stratum = rep(seq_along(sizes), sizes), psu = sequence(sizes), shift = rnorm(sum(sizes)))
d <- units[rep(seq_len(nrow(units)), sample(6:14, nrow(units), TRUE)), ]
n <- nrow(d)
d$w <- round(exp(rnorm(n, 3 + d$stratum / 10, 0.4)), 2)
d$a <- rbinom(n, 1, 0.4)
d$y <- round(10 + d$a + d$shift + d$stratum / 3 + rnorm(n), 3)
d$gappy <- ifelse(runif(n) < 0.2, NA, d$y)
d$old <- as.integer(runif(n) < 0.5 & d$stratum > 2 & d$psu != 2)
d$population <- 3 * sizes[d$stratum] + d$stratum
d$district <- 10 * d$stratum + d$psu
d$lonely <- ifelse(d$stratum == 6 & d$psu > 3, 20 + d$psu, d$stratum)
d$pair <- (match(d$district, unique(d$district)) + 1) %/% 2
d$shift <- NULL

stratified <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
clustered <- svydesign(~district, weights = ~w, data = d)
paired <- svydesign(~district, strata = ~pair, weights = ~w, data = d)
lonely <- svydesign(~district, strata = ~lonely, weights = ~w, data = d)
replicated <- list(
  brr = as.svrepdesign(paired, "BRR"),
  fay = as.svrepdesign(paired, "Fay", fay.rho = 0.3),
  jk1 = as.svrepdesign(clustered, "JK1"),
  jkn = as.svrepdesign(stratified, "JKn"),
  bootstrap = as.svrepdesign(stratified, "subbootstrap", replicates = 20)
)
designs <- c(replicated, list(
  clusters = clustered,
  strata = stratified,
  rows = svydesign(~1, strata = ~stratum, weights = ~w, data = d),
  fpc = svydesign(~psu, strata = ~stratum, weights = ~w, fpc = ~population, data = d, nest = TRUE),
  adjust = lonely, average = lonely, certainty = lonely
))

answers <- NULL
for (name in names(designs)) for (rows in c("all", "old")) for (y in c("y", "gappy")) {
  options(survey.lonely.psu = if (name %in% c("adjust", "average", "certainty")) name else "fail")
  design <- if (rows == "all") designs[[name]] else subset(designs[[name]], old == 1)
  mean <- svymean(reformulate(y), subset(design, a == 1), na.rm = TRUE)
  effect <- svyglm(reformulate("a", y), design)
  answers <- rbind(answers, data.frame(
    design = name, rows, outcome = y, mean = unname(coef(mean)), mean_se = as.numeric(SE(mean)),
    effect = coef(effect)[["a"]], effect_se = sqrt(vcov(effect)["a", "a"]), freedom = degf(design)
  ))
}
for (name in names(replicated)) {
  factors <- as.matrix(weights(replicated[[name]], "replication"))
  colnames(factors) <- paste0(name, "_", seq_len(ncol(factors)))
  d <- cbind(d, signif(factors, 10))
}
write.csv(d, gzfile("sample.csv.gz"), row.names = FALSE)
write.csv(answers, "answers.csv", row.names = FALSE, quote = FALSE)

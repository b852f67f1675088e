# Writes panel.csv and reference.csv, with did 2.5.1 and DRDID 1.3.0. Run it in this folder.
library(did)
set.seed(1)
n <- 150
years <- c(2001, 2002, 2003, 2005, 2006, 2008)
units <- data.frame(unit = 1:n, x = round(rnorm(n), 2), w = sample(1:4, n, TRUE))
index <- units$x / 2 + rlogis(n)
units$first <- c(0, 2008, 2005, 2004, 2003)[findInterval(index, c(-0.7, 0, 0.7, 1.5)) + 1]
panel <- merge(units, data.frame(year = years))
time <- panel$year - 2001
effect <- (panel$first > 0 & panel$year >= panel$first) * (1 + (panel$year - panel$first)^2 / 4)
panel$y <- round(rnorm(n)[panel$unit] + panel$x * time / 3 + effect + rnorm(nrow(panel)), 3)
write.csv(panel, "panel.csv", row.names = FALSE)

cases <- list(
  plain = list(),
  "not yet" = list(control_group = "notyettreated", weightsname = "w"),
  universal = list(control_group = "notyettreated", base_period = "universal", anticipation = 1),
  anticipation = list(anticipation = 1, weightsname = "w"),
  "all adopt" = list(control_group = "notyettreated", data = panel[panel$first > 0, ]),
  sections = list(panel = FALSE, idname = NULL, control_group = "notyettreated", weightsname = "w"),
  adjusted = list(xformla = ~x, weightsname = "w", control_group = "notyettreated"),
  "adjusted sections" = list(xformla = ~x, panel = FALSE, idname = NULL)
)
kinds <- c(event = "dynamic", cohort = "group", period = "calendar")
rows <- list()
for (case in names(cases)) {
  given <- list(
    yname = "y", tname = "year", idname = "unit", gname = "first", data = panel,
    bstrap = FALSE, cband = FALSE
  )
  given[names(cases[[case]])] <- cases[[case]]
  fit <- do.call(att_gt, given)
  add <- function(by, label, value, se) {
    rows[[length(rows) + 1]] <<- data.frame(case, by, label = as.character(label), value, se)
  }
  add("cell", paste(fit$group, fit$t), fit$att, fit$se)
  simple <- aggte(fit, "simple")
  add("overall", "ATT", simple$overall.att, simple$overall.se)
  for (by in names(kinds)) {
    found <- aggte(fit, kinds[[by]])
    add(by, found$egt, found$att.egt, found$se.egt)
    add("overall", by, found$overall.att, found$overall.se)
  }
  if (case == "plain") {
    found <- aggte(fit, "dynamic", balance_e = 3)
    add("balanced", found$egt, found$att.egt, found$se.egt)
    add("pretest", "Wald", fit$W[1], NA)
  }
}
table <- do.call(rbind, rows)
table[c("value", "se")] <- signif(table[c("value", "se")], 9)
write.csv(table, "reference.csv", row.names = FALSE)

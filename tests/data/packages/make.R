# Writes this folder's files. Run it here, with R's haven and bit64: Rscript make.R
library(haven)
plain <- data.frame(
  a = c(2, 1, 1, 2),
  y = c(1.5, NA, 0, -1234.25),
  town = c("Genève", "Lyon", "Lyon", "Genève"),
  seen = as.Date(c("2020-02-29", NA, "1969-12-31", "2021-01-01"))
)
write_xpt(plain, "table.xpt", version = 5)
write_sas(plain, "table.sas7bdat")

spss <- plain
spss$a <- labelled_spss(plain$a, c(placebo = 1, drug = 2))
spss$y <- labelled_spss(c(1.5, 999, 0, -1234.25), c(refused = 999), na_values = 999)
write_sav(spss, "table.sav")
write_sav(spss, "table.zsav", compress = "zsav")
saveRDS(spss, "haven.rds", compress = "xz")

trial <- plain
trial$a <- factor(plain$a, labels = c("placebo", "drug"))
trial$count <- c(1L, NA, 3L, 4L)
trial$flag <- c(TRUE, NA, FALSE, TRUE)
trial$word <- c("x", NA, "NA", "y")
trial$span <- as.difftime(c(1, 2, NA, 0.5), units = "weeks")
trial$id <- bit64::as.integer64(c("9007199254740993", "1", NA, "2"))
trial$grade <- ordered(c(11, 1, NA, 12), levels = c(11, 12, 1))
saveRDS(trial, "table.rds")
sites <- data.frame(site = 1:2)
save(trial, sites, file = "tables.RData", compress = "bzip2")

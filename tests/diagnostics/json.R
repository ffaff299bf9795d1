# Writes pinned values as JSON, with the versions that made them.
json <- function(x, indent = "") {
  if (is.list(x)) {
    inner <- paste0(indent, " ")
    entries <- sprintf('%s"%s": %s', inner, names(x), sapply(x, json, inner))
    return(paste0("{\n", paste(entries, collapse = ",\n"), "\n", indent, "}"))
  }
  if (is.matrix(x)) return(paste0("[", paste(apply(x, 1, json), collapse = ", "), "]"))
  text <- ifelse(is.na(x), "null", sprintf("%.13g", as.numeric(x)))
  if (length(x) == 1) text else paste0("[", paste(text, collapse = ", "), "]")
}

write_values <- function(values, packages, path) {
  made_with <- paste(packages, sapply(packages, function(p) format(packageVersion(p))), collapse = ", ")
  writeLines(sprintf('{"made_with": "%s", "values": %s}', made_with, json(values)), path)
}

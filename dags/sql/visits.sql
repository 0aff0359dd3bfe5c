SELECT age, sex, postcode, diagnosis
FROM visits
WHERE extract(year FROM day) = {{ params.year | int }};

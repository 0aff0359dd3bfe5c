k: 2
qi: [age, town]
drop: [name]
weights: {age: 2}
bins: {age: [10]}
diversity: {illness: 2}
max_rate: 0.9
nulls: blank
max_loss: 0.9
resist_minimality: false

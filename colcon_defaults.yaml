# colcon does not look inside a package, so it has to be told of the interfaces.
build: {base-paths: [., interfaces]}
list: {base-paths: [., interfaces]}
test: {base-paths: [., interfaces]}

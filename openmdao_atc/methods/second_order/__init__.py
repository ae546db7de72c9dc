"""An all-in-one filter SQP method with a Hessian per element."""

from openmdao_atc.nlp.check.approach import Approach as Approach

//! The descriptors of cuDNN's graph API, and the work of an execution plan.

use super::convolution;
use super::tensor::number_of;
use crate::error::*;
use crate::work::{Number, Work};
use std::collections::BTreeMap;
use std::sync::Arc;

/// `cudnnBackendDescriptorType_t`.
pub mod kind {
    pub const ENGINE: u32 = 2;
    pub const ENGINE_CONFIG: u32 = 3;
    pub const HEURISTICS: u32 = 4;
    pub const PLAN: u32 = 5;
    pub const CONVOLUTION_FORWARD: u32 = 10;
    pub const CONVOLUTION_BACKWARD_FILTER: u32 = 11;
    pub const CONVOLUTION_BACKWARD_DATA: u32 = 12;
    pub const GRAPH: u32 = 15;
    pub const VARIANT_PACK: u32 = 16;
    pub const TENSOR: u32 = 17;
    pub const MATMUL: u32 = 19;
}

/// `cudnnBackendAttributeName_t`.
pub mod attribute {
    pub const HEURISTICS_GRAPH: u32 = 201;
    pub const HEURISTICS_RESULTS: u32 = 202;
    pub const CONFIG_ENGINE: u32 = 300;
    pub const CONFIG_WORKSPACE: u32 = 303;
    pub const CONFIG_SHARED_MEMORY: u32 = 304;
    pub const PLAN_CONFIG: u32 = 401;
    pub const PLAN_WORKSPACE: u32 = 402;
    /// The input, the filters and the output, for each way of a convolution.
    pub const FORWARD: [u32; 3] = [704, 703, 705];
    pub const BACKWARD_DATA: [u32; 3] = [710, 709, 711];
    pub const BACKWARD_FILTER: [u32; 3] = [716, 715, 717];
    pub const GRAPH_OPERATIONS: u32 = 801;
    pub const GRAPH_ENGINE_COUNT: u32 = 802;
    pub const TENSOR_TYPE: u32 = 901;
    pub const TENSOR_DIMENSIONS: u32 = 902;
    pub const ENGINE_GRAPH: u32 = 1300;
    pub const ENGINE_INDEX: u32 = 1301;
    pub const MATMUL_A: u32 = 1520;
    pub const MATMUL_RESULT: u32 = 1522;
}

#[derive(Clone)]
pub enum Value {
    Plain(Vec<u8>),
    /// As they were when they were set, since the program may then destroy them.
    Descriptors(Vec<Arc<Descriptor>>),
}

#[derive(Clone)]
pub struct Descriptor {
    pub kind: u32,
    pub is_final: bool,
    pub attributes: BTreeMap<u32, Value>,
}

impl Value {
    pub fn integer(number: i64) -> Self {
        Self::Plain(number.to_ne_bytes().into())
    }

    pub fn descriptor(kind: u32, attributes: impl Into<BTreeMap<u32, Self>>) -> Self {
        let descriptor = Descriptor { kind, is_final: true, attributes: attributes.into() };
        Self::Descriptors(vec![Arc::new(descriptor)])
    }
}

impl Descriptor {
    fn all(&self, attribute: u32) -> Result<&[Arc<Self>]> {
        match self.attributes.get(&attribute) {
            Some(Value::Descriptors(all)) => Ok(all),
            _ => Err(INVALID_VALUE),
        }
    }

    fn one(&self, attribute: u32) -> Result<&Self> {
        Ok(self.all(attribute)?.first().ok_or(INVALID_VALUE)?)
    }

    fn items<const SIZE: usize>(&self, attribute: u32) -> Result<&[[u8; SIZE]]> {
        match self.attributes.get(&attribute) {
            Some(Value::Plain(bytes)) => Ok(bytes.as_chunks().0),
            _ => Err(INVALID_VALUE),
        }
    }

    /// Of a tensor.
    fn sizes(&self) -> Result<Vec<f64>> {
        let sizes = self.items(attribute::TENSOR_DIMENSIONS)?.iter();
        let sizes: Vec<_> = sizes.map(|size| i64::from_ne_bytes(*size) as f64).collect();
        require(!sizes.is_empty() && sizes.iter().all(|size| *size > 0.0), INVALID_VALUE)?;
        Ok(sizes)
    }

    /// Of a tensor. The one engine uses tensor cores, but has no note that would say so.
    fn number(&self) -> Result<Number> {
        let data_type = self.items(attribute::TENSOR_TYPE)?.first().ok_or(INVALID_VALUE)?;
        Ok(number_of(u32::from_ne_bytes(*data_type))?.rounded_if(true))
    }

    fn convolution(&self, tensors: [u32; 3]) -> Result<Work> {
        let [input, filters, output] = tensors.map(|tensor| self.one(tensor)?.sizes());
        convolution::work(self.one(tensors[0])?.number()?, [&input?, &filters?, &output?])
    }

    fn product(&self) -> Result<Work> {
        let a = self.one(attribute::MATMUL_A)?;
        let result = self.one(attribute::MATMUL_RESULT)?.sizes()?;
        let ([.., k], [batch @ .., m, n]) = (&a.sizes()?[..], &result[..]) else {
            return Err(INVALID_VALUE);
        };
        Ok(Work::of_products(a.number()?, [*m, *n, *k], batch.iter().product()))
    }

    /// Any other operation is a pass over its largest tensor.
    fn pass(&self) -> Result<Work> {
        let parts = self.attributes.keys().filter_map(|attribute| self.one(*attribute).ok());
        parts.filter(|part| part.kind == kind::TENSOR).try_fold(Work::default(), |work, tensor| {
            Ok(work.fused_with(Work::of_pass(tensor.number()?, tensor.sizes()?.iter().product())))
        })
    }

    /// Of an operation, or of what leads to operations. A graph is one fused kernel.
    pub fn work(&self) -> Result<Work> {
        match self.kind {
            kind::PLAN => self.one(attribute::PLAN_CONFIG)?.work(),
            kind::ENGINE_CONFIG => self.one(attribute::CONFIG_ENGINE)?.work(),
            kind::ENGINE => self.one(attribute::ENGINE_GRAPH)?.work(),
            kind::HEURISTICS => self.one(attribute::HEURISTICS_GRAPH)?.work(),
            kind::GRAPH => {
                let mut operations = self.all(attribute::GRAPH_OPERATIONS)?.iter();
                operations.try_fold(Work::default(), |work, next| Ok(work.fused_with(next.work()?)))
            }
            kind::CONVOLUTION_FORWARD => self.convolution(attribute::FORWARD),
            kind::CONVOLUTION_BACKWARD_DATA => self.convolution(attribute::BACKWARD_DATA),
            kind::CONVOLUTION_BACKWARD_FILTER => self.convolution(attribute::BACKWARD_FILTER),
            kind::MATMUL => self.product(),
            kind::TENSOR => self.number().and(self.sizes()).map(|_| Work::default()),
            _ => self.pass(),
        }
    }

    /// Checks it, and adds what cuDNN works out: each graph has one engine, without knobs
    /// and without a workspace.
    pub fn finalize(&mut self) -> Status {
        self.work()?;
        let results = match self.kind {
            kind::GRAPH => vec![(attribute::GRAPH_ENGINE_COUNT, Value::integer(1))],
            kind::ENGINE_CONFIG => no_memory().into(),
            kind::PLAN => vec![(attribute::PLAN_WORKSPACE, Value::integer(0))],
            kind::HEURISTICS => {
                let graph = self.attributes[&attribute::HEURISTICS_GRAPH].clone();
                let index = (attribute::ENGINE_INDEX, Value::integer(0));
                let engine =
                    Value::descriptor(kind::ENGINE, [(attribute::ENGINE_GRAPH, graph), index]);
                let [workspace, shared] = no_memory();
                let config = [(attribute::CONFIG_ENGINE, engine), workspace, shared];
                vec![(
                    attribute::HEURISTICS_RESULTS,
                    Value::descriptor(kind::ENGINE_CONFIG, config),
                )]
            }
            _ => Vec::new(),
        };
        self.attributes.extend(results);
        self.is_final = true;
        Ok(())
    }
}

fn no_memory() -> [(u32, Value); 2] {
    [
        (attribute::CONFIG_WORKSPACE, Value::integer(0)),
        (attribute::CONFIG_SHARED_MEMORY, Value::Plain(0i32.to_ne_bytes().into())),
    ]
}

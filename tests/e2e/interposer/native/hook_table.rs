//! The interposer's table against the headers of CUDA 11, 12 and 13.

use crate::lab::{Room, repository, succeed, test_tool};
use std::collections::BTreeMap;
use std::fs::read_to_string;

const INCLUDES: [&str; 3] =
    ["cuda11/nvidia/cuda_runtime/include", "cuda12/nvidia/cuda_runtime/include", "cuda13/include"];

pub struct Row {
    pub symbol: String,
    since: u32,
    words: usize,
    kind: String,
}

pub fn rows() -> Vec<Row> {
    let table = read_to_string(repository("crates/preload/src/hooks/table.rs")).unwrap();
    let row = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [symbol, since, words, kind] => Some(Row {
            symbol: symbol.into(),
            since: since.parse().ok()?,
            words: words.parse().ok()?,
            kind: kind.into(),
        }),
        _ => None,
    };
    table.lines().filter_map(row).collect()
}

impl Row {
    /// The name without a version, and the suffix of a per-thread form.
    fn parts(&self) -> (&str, &str) {
        let suffix = ["_ptsz", "_ptds"]
            .into_iter()
            .find(|suffix| self.symbol.ends_with(suffix))
            .unwrap_or("");
        (self.symbol[..self.symbol.len() - suffix.len()].split("_v").next().unwrap(), suffix)
    }

    /// The name that `cudaTypedefs.h` gives to its type.
    fn typedef(&self) -> String {
        format!("{}_v{}{}", self.parts().0, self.since, self.parts().1)
    }

    /// `parameters` is a C parameter list.
    fn check(&self, parameters: &str, stream_type: &str) {
        let parameters = parameters.split(',').filter(|parameter| parameter.trim() != "void");
        let words: Vec<_> =
            parameters.flat_map(|p| vec![p; if p.contains("dim3") { 2 } else { 1 }]).collect();
        assert_eq!(words.len(), self.words, "{}", self.symbol);
        assert!(
            !words.iter().any(|word| word.contains("float") || word.contains("double")),
            "{}",
            self.symbol
        );
        let stream =
            words.iter().position(|word| word.split_whitespace().any(|part| part == stream_type));
        let index = self.kind.split_once("Arg(").or(self.kind.split_once("Barrier("));
        let expected = match index {
            Some((_, index)) => Some(index.trim_end_matches([')', ';']).parse().unwrap()),
            None if self.kind == "RecordEvent;" => Some(1),
            None if self.kind == "WaitForEvent;" => Some(0),
            None if self.kind.contains("Capture") || self.kind.contains("Stream") => Some(0),
            None => None,
        };
        assert_eq!(stream, expected, "{}", self.symbol);
    }
}

fn typedefs(include: &str) -> BTreeMap<String, String> {
    let text = read_to_string(test_tool(include).join("cudaTypedefs.h")).unwrap();
    let parse = |rest: &str| {
        let (name, rest) = rest.split_once(")(")?;
        Some((name.to_owned(), rest.split_once(");")?.0.to_owned()))
    };
    text.split("*PFN_").skip(1).filter_map(parse).collect()
}

#[test]
fn every_driver_row_has_the_signature_of_its_version() {
    let rows = rows();
    let headers = INCLUDES.map(typedefs);
    let rows: Vec<_> = rows.iter().filter(|row| row.since > 0).collect();
    assert!(rows.len() > 150);
    for row in &rows {
        let found: Vec<_> =
            headers.iter().filter_map(|header| header.get(&row.typedef())).collect();
        assert!(!found.is_empty(), "no header has {}", row.typedef());
        found.into_iter().for_each(|parameters| row.check(parameters, "CUstream"));
    }
    // No form of a hooked function is missing, and no launch, copy, fill or wait.
    for name in headers.iter().flat_map(BTreeMap::keys) {
        let Some((base, _)) = name.rsplit_once("_v") else { continue };
        let families = ["cuLaunch", "cuMemcpy", "cuMemset", "cuStreamWait", "cuWait"];
        let does_work = families.iter().any(|start| base.starts_with(start));
        if does_work || rows.iter().any(|row| row.parts().0 == base) {
            assert!(rows.iter().any(|row| row.typedef() == *name), "{name} has no row");
        }
    }
}

#[test]
fn every_runtime_row_has_the_signature_in_the_headers() {
    // cuDLA's header comes only with JetPack.
    for row in rows().iter().filter(|row| row.since == 0 && row.symbol != "cudlaSubmitTask") {
        let declaration = |(include, file): (&str, &str)| {
            let text = read_to_string(test_tool(include).join(file)).ok()?;
            let rest = text.split_once(&format!("CUDARTAPI {}(", row.parts().0))?.1;
            Some(rest.split_once(';')?.0.replace(')', " "))
        };
        let files = INCLUDES.into_iter().flat_map(|include| {
            [(include, "cuda_runtime_api.h"), (include, "crt/device_functions.h")]
        });
        let found: Vec<_> = files.filter_map(declaration).collect();
        assert!(!found.is_empty(), "no header has {}", row.symbol);
        found.iter().for_each(|parameters| row.check(parameters, "cudaStream_t"));
    }
}

#[test]
fn streams_in_structs_lie_where_the_table_says() {
    let room = Room::new();
    let mut source =
        "#include <cuda.h>\n#include <driver_types.h>\n#include <stddef.h>\n".to_owned();
    for row in rows() {
        let Some((_, offset)) = row.kind.split_once("Field(") else { continue };
        let field = match row.parts().0 {
            "cuLaunchKernelEx" => "CUlaunchConfig, hStream",
            "cudaLaunchKernelExC" => "cudaLaunchConfig_t, stream",
            _ => "CUDA_LAUNCH_PARAMS, hStream",
        };
        source += &format!(
            "_Static_assert(offsetof({field}) == {}, \"\");\n",
            offset.trim_end_matches([')', ';'])
        );
    }
    assert_eq!(source.matches("_Static_assert").count(), 5);
    for include in INCLUDES {
        let mut cc = std::process::Command::new("cc");
        // The older wheels lack the folder `crt`.
        cc.args(["-fsyntax-only", "-I"])
            .arg(test_tool(include))
            .arg("-I")
            .arg(test_tool(INCLUDES[2]));
        succeed(cc.arg(room.write("offsets.c", &source)));
    }
}
